"""What `certify` returns."""

from dataclasses import dataclass, field
from decimal import ROUND_CEILING, Context
from typing import Any

from dslsdp.settings import describe_limits

_ARGUMENTS = {
    "certificate": "the dual certificate",
    "spectral": "the principal variances",
    "blocks": "the sum of the blocks' SDP bounds",
    "lattice": "the SDP bounds of a lattice around the rows",
    "confidence": "the SDP bounds of random blocks",
}


@dataclass(frozen=True)
class Certificate:
    """How far some labels can be from the best clustering with as many clusters.

    Attributes
    ----------
    inertia : float
        The K-means cost of the labels, about their own cluster means.
    lower_bound : float
        No clustering costs less. That is certain, unless `confidence` is set.
    optimal : bool
        Whether the labels are proved to be a global optimum. False means "not proved".
    argument : {"certificate", "spectral", "blocks", "lattice", "confidence"}
        Which argument gave `lower_bound`.
    bounds : dict of str to float
        The bound from each argument that was tried.
    advice : str
        What would tighten the gap. It is empty when the labels are optimal.
    K, rows : int
        The clusters that the labels use, and the rows that the claim is about.
    confidence : float or None
        The probability with which `lower_bound` holds, or None if it is proved.
    better : Result or None
        A clustering with a lower inertia, if the work came upon one. It is not stored.
    size_min, size_max : int or None
        The size limits of the result that was judged.
    within_limits : bool
        Whether the bound is only for clusterings inside those limits, and not for all.

    Examples
    --------
    >>> import dslsdp
    >>> dslsdp.certify([[0.0], [1.0], [10.0], [11.0]], [0, 0, 1, 1]).verdict
    'Proved optimal: no clustering of these 4 rows into 2 clusters has a lower inertia.'
    """

    inertia: float
    lower_bound: float
    optimal: bool
    argument: str
    bounds: dict[str, float]
    advice: str
    K: int | None = None
    rows: int | None = None
    confidence: float | None = None
    better: Any = field(default=None, repr=False, compare=False)
    size_min: int | None = None
    size_max: int | None = None
    within_limits: bool = False

    @property
    def gap(self) -> float:
        """The most that any clustering could save, as a share of the inertia.

        Examples
        --------
        >>> import dslsdp
        >>> dslsdp.certify([[0.0], [1.0], [10.0], [11.0]], [0, 0, 1, 1]).gap < 1e-6
        True
        """
        return 1 - self.lower_bound / self.inertia if self.inertia else 0.0

    @property
    def verdict(self) -> str:
        """The finding in one sentence.

        Examples
        --------
        >>> import dslsdp
        >>> dslsdp.certify([[0.0], [1.0], [10.0], [11.0]], [0, 0, 1, 1]).verdict[:14]
        'Proved optimal'
        """
        which = f" of these {self.rows:,} rows into {self.K:,} clusters" if self.rows else ""
        which = which.removesuffix("s") if self.K == 1 else which
        if limits := describe_limits(self.size_min, self.size_max):
            which += f" of {limits if self.within_limits else 'any size'}"
        if self.optimal:
            return f"Proved optimal: no clustering{which} has a lower inertia."
        rounded_up = max(float(Context(3, ROUND_CEILING).create_decimal(100 * self.gap)), 1e-4)
        if rounded_up >= 100:
            return f"Nothing could be proved about the best clustering{which}."
        claim = f"clustering{which} is more than {rounded_up:g}% better."
        if self.confidence:
            return f"With {100 * self.confidence:.10g}% confidence (not a proof), no {claim}"
        return f"No {claim}"

    def _stored(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "better"}

    def to_dict(self) -> dict[str, Any]:
        """Give the finding as plain values.

        Returns
        -------
        dict
            Values that `json.dumps` takes.

        Examples
        --------
        >>> import dslsdp
        >>> dslsdp.certify([[0.0], [1.0], [10.0], [11.0]], [0, 0, 1, 1]).to_dict()["inertia"]
        1.0
        """
        better = self.better and self.better.inertia
        return self._stored() | {
            "bounds": dict(self.bounds),
            "gap": self.gap,
            "better_inertia": better,
        }

    def __str__(self) -> str:
        name = "confidence bound" if self.confidence else "lower bound"
        lines = [
            self.verdict
            + " The labels are not proved optimal, but may be."
            * (self.better is None and not self.optimal),
            f"{'inertia':<{len(name)}}  {self.inertia:.8g}",
            f"{name}  {self.lower_bound:.8g}, from {_ARGUMENTS[self.argument]}",
        ]
        if self.better is not None:
            saved = 100 * (1 - self.better.inertia / self.inertia)
            lines.append(
                f"Found a better clustering, by {saved:.2g}%: inertia {self.better.inertia:.8g}."
            )
        return "\n".join(filter(None, [*lines, self.advice]))

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))
