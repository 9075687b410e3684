"""The keywords that choose and tune the algorithm, checked once."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, time
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

from dslsdp.errors import InputError
from dslsdp.theory import default_block_size

SOLVERS = ("auto", "admm", "scs")
# Labels are exact up to the first K, and routed through this many groups of centroids above it.
LARGEST_EXACT_K, LARGEST_K, DEFAULT_PROBES = 2**16, 2**22, 8
# A time limit picks one of this many budgets, each with a smaller sample than the last.
# As many more have the same samples, from only a part of the data.
HALVINGS = 12
EFFORTS = ("quick", "normal", "thorough")
METRICS, SCALES = ("euclidean", "cosine"), (None, "standard")
PICKS = ("random", "nearest", "farthest")
METHODS = ("auto", "me-sl", "sl", "bcsl", "wsl", "mr-wsl", "sdp")
_OPERATORS = ("==", "=", "!=", "<", "<=", ">", ">=", "in", "not in")
_SKETCHING, _WEIGHTED = METHODS[:-1], ("wsl", "mr-wsl")
# Each option that only some methods take: its default, and those methods.
_APPLIES = {
    "block_size": (None, _SKETCHING),
    "gamma": (None, _SKETCHING),
    "epochs": ("auto", ("auto", "me-sl")),
    "rounds": (4, ("mr-wsl",)),
    "init": (False, _WEIGHTED),
    "bias_correction": (False, _WEIGHTED),
}


_LEAST = {"block_size": 1, "size_min": 0, "size_max": 1, "max_passes": 1, "probes": 1}


# What a fit under a time limit records: its effort, its halvings, and the steps of each stage.
_RECORDED_EFFORT = re.compile(rf"({'|'.join(EFFORTS)}):(\d{{1,2}}):(\d+(?:,\d+)*)?")


def whole_number(name: str, value: object, least: int, alternatives: str = "") -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(
            f"{name} must be {alternatives}a whole number, {least} or more; got {value!r:.40}."
        )
    return int(value)


def one_of(name: str, value: object, choices: tuple[object, ...]) -> None:
    if not any(isinstance(value, str) == isinstance(c, str) and value == c for c in choices):
        raise InputError(
            f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r:.40}."
        )


def plain_filters(filters: Any) -> Any:
    """An expression of pyarrow's as it is; else groups of conditions, as JSON holds them."""
    if filters is None or type(filters).__name__ == "Expression":
        return filters
    if isinstance(filters, list | tuple) and not filters:
        return None
    try:
        groups = [filters] if isinstance(filters[0][0], str) else filters
        plain = [[_plain_condition(*condition) for condition in group] for group in groups]
        if all(plain) and not isinstance(filters, str):
            return plain
    except (TypeError, LookupError):
        pass
    raise InputError(
        'filters must be conditions such as [("year", ">=", 2020), ("lang", "in", ["en", "de"])], '
        f"or a list of such lists, with the operators {', '.join(_OPERATORS)}; got {filters!r:.80}."
    )


def _plain_condition(name: Any, operator: Any, value: Any) -> list[Any]:
    if not isinstance(name, str) or operator not in _OPERATORS:
        raise TypeError
    if not operator.endswith("in"):
        return [name, operator, _plain_value(value)]
    if isinstance(value, str):
        raise TypeError
    return [name, operator, sorted(map(_plain_value, value), key=repr)]


def _plain_value(value: Any) -> Any:
    if isinstance(value, date | time | Decimal) or type(value).__name__ == "datetime64":
        return str(value)
    value = value.item() if hasattr(value, "item") else value
    if not isinstance(value, str | int | float | None):
        raise TypeError
    return value


@dataclass(frozen=True)
class Limits:
    """Every cluster has from `least` to `most` rows."""

    least: int
    most: int

    @classmethod
    def of(cls, size_min: int | None, size_max: int | None, n: int) -> "Limits | None":
        if size_min is None and size_max is None:
            return None
        return cls(size_min or 1, min(size_max or n, n))

    def hold(self, sizes: Any) -> bool:
        return bool(self.least <= sizes.min() and sizes.max() <= self.most)


def describe_limits(size_min: int | None, size_max: int | None) -> str:
    if size_min and size_max:
        between = (
            f"{size_min:,} to {size_max:,}" if size_min < size_max else f"exactly {size_max:,}"
        )
        return f"{between} rows"
    if size_min:
        return f"at least {size_min:,} rows"
    return f"at most {size_max:,} rows" if size_max else ""


@dataclass(frozen=True)
class Settings:
    """The arguments of `fit` that decide the answer. `init` and `start` say if they were given."""

    K: int
    method: str = "auto"
    block_size: int | None = None
    gamma: float | None = None
    epochs: int | str = "auto"
    rounds: int = 4
    init: bool = False
    bias_correction: bool = False
    refine: bool = True
    solver: str = "auto"
    seed: int = 0
    effort: str = "normal"
    start: bool = False
    size_min: int | None = None
    size_max: int | None = None
    max_passes: int | None = None
    seconds: float | None = None
    probes: int | None = None
    kept: int = 0  # in an update, the clusters that there are already

    def __post_init__(self) -> None:
        one_of("method", self.method, METHODS)
        one_of("solver", self.solver, SOLVERS)
        if not (isinstance(self.effort, str) and _RECORDED_EFFORT.fullmatch(self.effort)):
            one_of("effort", self.effort, EFFORTS)
        plain: dict[str, object] = {
            "K": whole_number("K", self.K, 1),
            "rounds": whole_number("rounds", self.rounds, 1),
            "seed": whole_number("seed", self.seed, 0),
        }
        for name in ("refine", "bias_correction"):
            one_of(name, getattr(self, name), (True, False))
            plain[name] = bool(getattr(self, name))
        if self.epochs not in ("auto", "all"):
            plain["epochs"] = whole_number("epochs", self.epochs, 1, '"auto", "all" or ')
        for name, least in _LEAST.items():
            if getattr(self, name) is not None:
                plain[name] = whole_number(name, getattr(self, name), least)
        if self.gamma is not None:
            if not isinstance(self.gamma, Real) or not 0 < self.gamma <= 1:
                raise InputError(f"gamma must be above 0 and at most 1; got {self.gamma!r:.40}.")
            if self.block_size is not None:
                raise InputError("Give block_size or gamma, not both: gamma is block_size / n.")
            plain["gamma"] = float(self.gamma)
        if self.seconds is not None:
            if not isinstance(self.seconds, Real) or not 0 <= float(self.seconds) < math.inf:
                raise InputError(f"seconds must be a number, 0 or more; got {self.seconds!r:.40}.")
            plain["seconds"] = float(self.seconds)
        for name, value in plain.items():  # NumPy's scalars would not go into JSON
            object.__setattr__(self, name, value)
        for name, (default, methods) in _APPLIES.items():
            if getattr(self, name) != default and self.method not in methods:
                raise InputError(
                    f"{name} does not apply to method={self.method!r}. Leave it out, or use "
                    f"method={' or '.join(map(repr, methods))}."
                )
        if self.K > LARGEST_K:
            raise InputError(
                f"K is {self.K:,}, and the limit is {LARGEST_K:,}. Choose fewer, and "
                "cluster the rows of each again."
            )
        if self.effort != "normal" and not self.refine:
            raise InputError("effort does not apply to refine=False. Leave one of them out.")
        if self.limited and not self.refine:
            raise InputError(
                "size_min and size_max do not apply to refine=False, since the paper's algorithms "
                "have no limits. Leave one of them out."
            )
        if self.size_max and (self.size_min or 0) > self.size_max:
            raise InputError(
                f"size_min ({self.size_min:,}) is above size_max ({self.size_max:,}). Swap them."
            )
        if self.start and not self.automatic:
            raise InputError(
                "start takes the place of the blocks, so it goes with none of method, block_size, "
                "gamma, epochs and refine=False. Leave those out."
            )
        if (self.max_passes or self.timed or self.probes) and not self.automatic:
            raise InputError(
                "max_passes, seconds and probes apply only to the default fit, since the paper's "
                "methods read the data as often as they need. Leave out one or the other."
            )
        if self.limited and self.final_probes:
            raise InputError(
                f"Size limits need exact labels, so they go neither with probes nor with K above "
                f"{LARGEST_EXACT_K:,}. Leave one of them out."
            )

    @property
    def added(self) -> int:
        """The clusters that the rows must be able to fill."""
        return self.K - self.kept

    @property
    def level(self) -> str:
        """The effort, without any amounts of work that a time limit recorded."""
        return self.effort.partition(":")[0]

    @property
    def halvings(self) -> int:
        return min(int(self.effort.split(":")[1]), 2 * HALVINGS - 1) if ":" in self.effort else 0

    @property
    def steps(self) -> tuple[int, ...] | None:
        recorded = self.effort.split(":")[2:]
        return tuple(map(int, re.findall(r"\d+", recorded[0]))) if recorded else None

    @property
    def timed(self) -> bool:
        return self.seconds is not None or ":" in self.effort

    def with_halvings(self, halvings: int, steps: Sequence[int] = ()) -> "Settings":
        return replace(self, effort=f"{self.level}:{halvings}:{','.join(map(str, steps))}")

    @property
    def final_probes(self) -> int | None:
        return self.probes or (DEFAULT_PROBES if self.K > LARGEST_EXACT_K else None)

    @property
    def paper_method(self) -> str:
        """Which of the paper's methods gives the start, if any does."""
        return "me-sl" if self.method == "auto" else self.method

    @property
    def automatic(self) -> bool:
        """Whether the user has left open how to find the first centroids."""
        chosen = (self.paper_method, self.block_size, self.gamma, self.epochs, self.refine)
        return chosen == ("me-sl", None, None, "auto", True)

    @property
    def limited(self) -> bool:
        return self.size_min is not None or self.size_max is not None

    def check_limits(self, n: int, exact: bool) -> None:
        """Refuse limits that n rows cannot meet. Unless `exact`, there may be fewer rows."""
        K, rows = self.K, f"{'' if exact else 'at most '}{n:,}"
        if self.size_min and K * self.size_min > n:
            raise InputError(
                f"{K:,} clusters of at least {self.size_min:,} rows need {K * self.size_min:,} "
                f"rows, and there are {rows}. Lower size_min to {n // K:,}, or lower K."
            )
        if self.size_max and K * self.size_max < n and exact:
            raise InputError(
                f"{K:,} clusters of at most {self.size_max:,} rows hold {K * self.size_max:,} "
                f"rows, and there are {rows}. Raise size_max to {-(-n // K):,}, or K to "
                f"{-(-n // self.size_max):,}."
            )

    def rows_per_block(self, n: int, p: int) -> int:
        """The paper's m for n usable rows. It is n when there is to be one full SDP."""
        if n < self.K:
            raise InputError(f"K is {self.K}, but there are only {n} rows. Choose a smaller K.")
        if self.gamma is not None:
            m = int(self.gamma * n + 1e-6)  # 0.29 * 100 falls just short of 29
        else:
            m = self.block_size or default_block_size(n, p, self.K)
        if self.method == "sdp" or m >= n or (self.paper_method == "me-sl" and n < 2 * m):
            m = n
        elif m <= self.K:
            raise InputError(
                f"A block of {m} rows is too small for K={self.K}: it needs at least "
                f"{self.K + 1}, and {8 * self.K} is a good size. Raise block_size or gamma."
            )
        if isinstance(self.epochs, int) and self.epochs > n // m:
            raise InputError(
                f"epochs is {self.epochs}, but {n} rows make only {n // m} blocks of {m}. "
                'Use epochs="all", or a smaller block_size.'
            )
        return m
