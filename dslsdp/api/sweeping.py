"""`sweep`: fit many K at once, and suggest one."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import islice
from typing import TYPE_CHECKING, Any

from dslsdp.api.jobs import Output, open_data, started
from dslsdp.api.reading import how_read
from dslsdp.api.recording import record
from dslsdp.api.result import Result
from dslsdp.errors import DslsdpWarning, InputError
from dslsdp.methods.fit.budget import Clock
from dslsdp.methods.fit.run import begun
from dslsdp.methods.sweep import MARGIN, choose, fit_each
from dslsdp.settings import Settings
from dslsdp.sources.protocol import Reading
from dslsdp.views.diagnostics import diagnostics

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_VALUES = 200


@dataclass(frozen=True, repr=False)
class Sweep:
    """Fits for many K, as `sweep` returns them.

    Attributes
    ----------
    results : dict of int to Result
        The result for each K.
    silhouettes : dict of int to float
        For each K, the mean silhouette of 2,000 of the rows, from -1 to 1.
    suggested : int or None
        The K with the highest silhouette, or a later peak within 0.05 of that. It is None unless
        that is at least 0.1 above what one Gaussian of the same shape gives at that K.
    verdict : str
        The suggestion and its reason, in a sentence.

    Examples
    --------
    >>> import dslsdp
    >>> dslsdp.sweep([[0.0], [1.0], [10.0], [11.0]], [2, 3]).results[2].inertia
    1.0
    """

    results: dict[int, Result]
    silhouettes: dict[int, float]
    suggested: int | None
    verdict: str

    def plot(self) -> "Figure":
        """Draw the inertia and the silhouette against K.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which a notebook shows and `savefig` stores.

        Examples
        --------
        >>> import dslsdp
        >>> figure = dslsdp.sweep([[0.0], [1.0], [10.0], [11.0]], [2, 3]).plot()
        """
        from dslsdp.views.figure import draw_sweep, shown

        return shown(lambda figure: draw_sweep(self.to_dict(), figure))

    def to_dict(self) -> dict[str, Any]:
        """Give the table and the suggestion as plain values.

        Returns
        -------
        dict
            Values that `json.dumps` takes.

        Examples
        --------
        >>> import dslsdp
        >>> dslsdp.sweep([[0.0], [1.0], [10.0], [11.0]], [2, 3]).to_dict()["inertia"]
        [1.0, 0.5]
        """
        return {
            "K": list(self.results),
            "inertia": [result.inertia for result in self.results.values()],
            "silhouette": list(self.silhouettes.values()),
            "suggested": self.suggested,
            "verdict": self.verdict,
        }

    def __repr__(self) -> str:
        lines = [
            f"{K:>6}  {result.inertia:>14.8g}  {self.silhouettes[K]:>10.3f}"
            + " *" * (self.suggested == K)
            for K, result in self.results.items()
        ]
        return "\n".join([f"{'K':>6}  {'inertia':>14}  silhouette", *lines, self.verdict])


def sweep(
    data: Any,
    K: Iterable[int],
    *,
    effort: str = "normal",
    weights: Any = None,
    metric: str = "euclidean",
    scale: str | None = None,
    columns: Sequence[str] | None = None,
    dimensions: int | None = None,
    filters: Any = None,
    seed: int = 0,
    key: str | None = None,
    missing: str = "raise",
    feature_axis: int | str | None = None,
    encoding: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> Sweep:
    """Cluster `data` for each value of `K`, for much less than separate fits would cost.

    The inertia never rises with K. To store one of the results, or to give it size limits, go on
    from it with ``fit(data, K, start=swept.results[K], out=path)``.

    Parameters
    ----------
    data : path, array or data frame
        Anything that `fit` takes.
    K : iterable of int
        Up to 200 numbers of clusters, such as ``range(2, 21)``.
    effort, weights, metric, scale, columns, dimensions, filters, seed : optional
        As for `fit`.
    key, missing, feature_axis, encoding, storage_options : optional
        How to read the data, as for `fit`.
    client, progress : optional
        Where to run and what to show, as for `fit`.

    Returns
    -------
    Sweep
        A `Result` for each K, and the K that the data suggests.

    Examples
    --------
    >>> rows = [[x + y / 10] for x in (0, 20, 40) for y in range(10)]
    >>> sweep(rows, range(2, 6)).suggested
    3
    """
    given = list(islice(K, _MOST_VALUES + 1)) if isinstance(K, Iterable) else []
    if not 0 < len(given) <= _MOST_VALUES:
        raise InputError(
            f"K must be from 1 to {_MOST_VALUES} numbers of clusters, such as range(2, 21)."
        )
    each = {
        settings.K: settings for settings in (Settings(k, seed=seed, effort=effort) for k in given)
    }
    Ks, output = sorted(each), Output(client=client, progress=progress)
    reading = output.opening(
        Reading(key, missing, feature_axis, storage_options, columns, weights, metric, scale)
    )
    reading = replace(reading, filters=filters, dimensions=dimensions, encoding=encoding)
    source, largest = open_data(data, reading), replace(each[Ks[-1]], start=True)
    with started(source, {}, reading, output) as job:
        fit, state = begun(job, largest, scale, Clock(None))
        lifts, found = fit_each(fit, state, Ks)
        choice, read = choose(found, seed, lifts), how_read(source, reading)
        results = {}
        for k, lifted in zip(Ks, lifts, strict=True):
            recorded = asdict(each[k]) | read | {"probes": each[k].final_probes}
            results[k] = Result(**vars(record(fit.job, lifted, found, recorded)))
            results[k].warnings = diagnostics(source, found, results[k])
    for message in results[choice.suggested or Ks[-1]].warnings:
        warnings.warn(message, DslsdpWarning, stacklevel=2)
    best = choice.best
    scores = f"{choice.silhouettes[best]:.2f}, where one Gaussian would give {choice.baseline:.2f}"
    if choice.suggested is None:
        verdict = (
            f"No K is suggested: the data shows no clear clusters. The best silhouette is "
            f"{scores} (at K={best}), and a suggestion needs {MARGIN} more than that."
        )
    else:
        edge = " It is the largest K tried, so try larger ones too." * (best == Ks[-1] > Ks[0])
        verdict = f"Suggested K={best}: its silhouette is {scores}.{edge}"
    return Sweep(results, choice.silhouettes, choice.suggested, verdict)
