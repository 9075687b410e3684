import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from dslsdp.core.fingerprint import Fingerprint, hash_rows

ROWS = np.arange(40)


def halves(seed):
    rng = np.random.default_rng(seed)
    return (rng.standard_normal((40, 9)) * (rng.random((40, 9)) < 0.6)).astype(np.float16)


@given(st.integers(0, 2**32), st.integers(0, 40))
def test_it_depends_on_neither_the_type_nor_the_chunks(seed, cut):
    X = halves(seed).astype(np.float32)  # with zeros of both signs
    whole = hash_rows(ROWS, X)
    assert whole == hash_rows(ROWS, X.astype(float) + 0.0) == hash_rows(ROWS, sparse.csr_array(X))
    assert whole == (hash_rows(ROWS[:cut], X[:cut]) + hash_rows(ROWS[cut:], X[cut:])) % 2**64


@given(st.integers(0, 2**32), st.integers(0, 39), st.integers(0, 8))
def test_any_change_shows(seed, i, j):
    X = halves(seed).astype(float) + ROWS[:, None] + np.arange(9) / 16
    nudged, swapped = X.copy(), X.copy()
    nudged[i, j] = np.nextafter(X[i, j], np.inf)
    swapped[[i, i - 1]] = X[[i - 1, i]]
    changed = [X, nudged, swapped, -X, np.ascontiguousarray(X[:, ::-1])]
    assert len({hash_rows(ROWS, each) for each in changed}) == len(changed)


def test_the_formula_that_stored_results_depend_on():
    def mix(x):
        x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        x = (x ^ x >> 27) * 0x94D049BB133111EB % 2**64
        return x ^ x >> 31

    def nh(bits, key):
        return (bits + key) % 2**32 * (((bits >> 32) + (key >> 32)) % 2**32)

    row = np.array([[0.1, -3.0]])
    terms = (nh(int(b), mix(j)) - nh(0, mix(j)) for j, b in enumerate(row.view("u8")[0], 1))
    assert hash_rows(np.array([6]), row) == mix((mix(7) + sum(terms)) % 2**64)
    assert Fingerprint.parse(str(found := Fingerprint(2**64 - 1, 0, 5))) == found
