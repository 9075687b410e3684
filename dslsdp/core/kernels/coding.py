"""Rows in fewer bits. A coded row is a signed byte for each value, and then a float32 scale."""

import numpy as np

from dslsdp.core.kernels.compiling import (
    Codes,
    CodesOut,
    Rows,
    Shorts,
    SinglesOut,
    Vector,
    kernel,
)

SCALE_BYTES = 4
# A wilder row is drawn in to this, so that its squares stay finite in float32.
_LARGEST = 1e15


@kernel
def encode_rows(X: Rows, origin: Vector, codes: CodesOut) -> None:
    """Code each row of X less the origin."""
    p, scale = X.shape[1], np.empty(1, np.float32)
    moved = np.empty(p, np.float32)
    bits, scale_bytes = moved.view(np.int32), scale.view(np.int8)
    for i in range(len(X)):
        row, own, largest = X[i], codes[i], np.int32(0)
        for j in range(p):
            moved[j] = min(max(row[j] - origin[j], -_LARGEST), _LARGEST)
        for j in range(p):  # as integers, since a maximum of floats does not vectorise
            largest = max(largest, np.int32(bits[j] & np.int32(0x7FFFFFFF)))
        scale[0] = max(np.float64(np.int32(largest).view(np.float32)), 1e-30) / 127
        inverse = np.float32(1) / scale[0]
        for j in range(p):
            own[j] = np.int32(np.rint(moved[j] * inverse))
        for j in range(SCALE_BYTES):
            own[p + j] = scale_bytes[j]


@kernel
def decode_rows(codes: Codes, X: SinglesOut) -> None:
    p, scale = X.shape[1], np.empty(1, np.float32)
    scale_bytes = scale.view(np.int8)
    for i in range(len(X)):
        row, own = X[i], codes[i]
        for j in range(SCALE_BYTES):
            scale_bytes[j] = own[p + j]
        step = scale[0]
        for j in range(p):
            row[j] = step * np.float32(own[j])


@kernel
def centre_rows(X: Rows, origin: Vector, moved: SinglesOut) -> float:
    """Write each row of X less the origin. Returns the greatest squared length."""
    longest = np.float32(0)
    for i in range(len(X)):
        row, own, square = X[i], moved[i], np.float32(0)
        for j in range(len(row)):
            own[j] = row[j] - origin[j]
        for j in range(len(row)):
            square += own[j] * own[j]
        longest = max(longest, square)
    return float(longest)


@kernel
def widen_halves(halves: Shorts, X: SinglesOut) -> None:
    """From float16 to float32, in vector instructions, which NumPy's own cast does not use."""
    for i in range(len(X)):
        row, own = X[i], halves[i]
        for j in range(len(row)):
            size, sign = np.int32(own[j] & 0x7FFF), np.int32(own[j] & -0x8000) << 16
            bias = 255 - 31 if size >= 0x7C00 else 127 - 15  # infinity and NaN stay so
            bits = np.int32((size << 13) + (bias << 23))
            subnormal = np.float32(np.float32(size) * np.float32(2.0**-24)).view(np.int32)
            row[j] = np.int32((subnormal if size < 0x400 else bits) | sign).view(np.float32)
