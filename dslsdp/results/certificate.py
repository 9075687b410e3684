"""What `certify` returns."""

from dataclasses import asdict, dataclass
from decimal import ROUND_CEILING, Context
from typing import Any

_ARGUMENTS = {
    "certificate": "the dual certificate",
    "spectral": "the principal variances",
    "blocks": "the sum of the blocks' SDP bounds",
}


@dataclass(frozen=True)
class Certificate:
    """How far some labels can be from the best clustering with as many clusters.

    Attributes
    ----------
    inertia : the K-means cost of the labels, about their own cluster means.
    lower_bound : no clustering costs less.
    optimal : the labels are proved to be a global optimum. False means "not proved".
    argument : which of "certificate", "spectral" and "blocks" gave `lower_bound`.
    bounds : the bound from each argument that was tried.
    advice : what would tighten the gap; empty when the labels are optimal.
    """

    inertia: float
    lower_bound: float
    optimal: bool
    argument: str
    bounds: dict[str, float]
    advice: str

    @property
    def gap(self) -> float:
        """1 - lower_bound / inertia: the most that any clustering could save, as a share."""
        return 1 - self.lower_bound / self.inertia if self.inertia else 0.0

    @property
    def verdict(self) -> str:
        """The finding in one sentence."""
        if self.optimal:
            return "Proved optimal: no clustering has a lower inertia."
        rounded_up = float(Context(3, ROUND_CEILING).create_decimal(100 * self.gap))
        return (
            f"No clustering is more than {rounded_up:g}% better. The labels are not proved "
            "optimal, though they may be."
        )

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        return asdict(self) | {"gap": self.gap}

    def __str__(self) -> str:
        lines = [
            self.verdict,
            f"inertia      {self.inertia:.8g}",
            f"lower bound  {self.lower_bound:.8g}, from {_ARGUMENTS[self.argument]}",
            f"gap          {self.gap:.2%}",
            self.advice,
        ]
        return "\n".join(filter(None, lines))

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))
