"""Tables and plots of the paper's sweeps."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from benchmarks.harness import print_table
from benchmarks.paper.experiments import EPSILONS, METHODS, PEERS, ROUNDS, SHARES, Setting

ZERO = 1e-6  # where no error at all is drawn, as in the paper
NAMES = [*PEERS, *METHODS, "full SDP"]
STYLES = dict(
    zip(NAMES, ["k-x", "k:x", "C0-o", "C1-s", "C2-^", "C3-D", "C4-v", "C5-*"], strict=True)
)


def present(sweeps, measured, folder):
    def values(setting, field, name=slice(None)):
        return np.array([replicate[field][name] for replicate in measured[setting]])

    _error_table(sweeps, values, measured)
    _round_tables(sweeps, values)
    figures = {"errors": _errors(sweeps, values), "rounds": _rounds(sweeps, values)}
    if any(name[0] == "times" for name in sweeps):
        figures["times"] = _times(sweeps, values, measured)
    for name, figure in figures.items():
        figure.savefig(folder / f"paper-{name}.png", dpi=90)
    print(f"\nThe plots are in {folder}.")


def _mean(errors):
    """The mean, with its standard error."""
    if not errors.any():
        return "0"
    return f"{errors.mean():.2g} ± {errors.std() / max(len(errors) - 1, 1) ** 0.5:.1g}"


def _error_table(sweeps, values, measured):
    columns = {
        f"{sizes}, p={p}": sweeps[sizes, "p"][p]
        for p in (1000, 4000)
        for sizes in SHARES
        if p in sweeps[sizes, "p"]
    }

    def cell(setting, name):
        if name not in measured[setting][0]["error"]:
            return ""
        errors = values(setting, "error", name)
        return f"{_mean(errors)} ({np.sum(errors == 0)})"

    rows = [[name, *(cell(setting, name) for setting in columns.values())] for name in NAMES]
    print_table("Mean error (and replicates with none)", ["method", *columns], rows)


def _round_tables(sweeps, values):
    settings = {f"baseline, {sizes}": s for sizes, s in sweeps["rounds", "baseline"].items()}
    settings |= {f"p={p}": s for p, s in sweeps["rounds", "p"].items()}
    rows = [[name, *map(_mean, values(s, "error").T)] for name, s in settings.items()]
    header = ["setting", "start", *(f"round {r}" for r in range(1, ROUNDS + 1))]
    print_table("Mean error by MR-WSL round", header, rows)
    rows = [
        [r + 1, p, *(f"{delta:.2g}" for delta in values(s, "delta", r).mean(axis=0))]
        for r in range(ROUNDS)
        for p, s in sweeps["rounds", "p"].items()
    ]
    print_table("Mean delta of the weights", ["round", "p", *(f"ε={e}" for e in EPSILONS)], rows)


def _log_axes(axes, ticks, label, logarithmic=True):
    axes.set(xscale="log" if logarithmic else "linear", yscale="log", xlabel=label)
    axes.set_xticks(list(ticks), list(map(str, ticks)), fontsize=8)
    axes.xaxis.set_minor_locator(NullLocator())
    axes.grid(alpha=0.3)


def _errors(sweeps, values):
    figure = Figure(figsize=(14, 7.5), layout="constrained")
    for sizes, row in zip(SHARES, figure.subplots(2, 4, sharey=True), strict=True):
        for varied, axes in zip(("p", "n", "gamma", "separation"), row, strict=True):
            sweep = sweeps[sizes, varied]
            for name in NAMES[:-1]:
                errors = np.array([values(setting, "error", name) for setting in sweep.values()])
                spread = errors.std(axis=1) / max(errors.shape[1] - 1, 1) ** 0.5
                means, upward = np.maximum(errors.mean(axis=1), ZERO), [0 * spread, spread]
                axes.errorbar(list(sweep), means, upward, fmt=STYLES[name], label=name, ms=4)
            _log_axes(axes, sweep, varied, varied != "separation")
            if varied == "separation":
                axes.axvline(Setting(sizes=sizes).sketch_separation, color="red", lw=1, ls="--")
        row[0].set_ylabel(f"mean error, {sizes} sizes")
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside upper center", ncols=7)
    return figure


def _rounds(sweeps, values):
    figure = Figure(figsize=(10, 4), layout="constrained")
    titles = {"baseline": "baseline", "p": "unequal sizes at 1.2 x the BCSL threshold, by p"}
    for (name, title), axes in zip(titles.items(), figure.subplots(1, 2, sharey=True), strict=True):
        for label, setting in sweeps["rounds", name].items():
            axes.plot(np.maximum(values(setting, "error").mean(axis=0), ZERO), "-o", label=label)
        _log_axes(axes, range(ROUNDS + 1), "round (0 is the K-means++ start)", logarithmic=False)
        axes.set(title=title, ylabel="mean error")
        axes.legend()
    return figure


def _times(sweeps, values, measured):
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    timed = {name[1]: sweep for name, sweep in sweeps.items() if name[0] == "times"}
    for (title, sweep), axes in zip(timed.items(), figure.subplots(1, 2, sharey=True), strict=True):
        rows = []
        for name in NAMES:
            seconds = {
                n: np.median(values(setting, "seconds", name))
                for n, setting in sweep.items()
                if name in measured[setting][0]["seconds"]
            }
            axes.plot(list(seconds), list(seconds.values()), STYLES[name], label=name, ms=4)
            rows.append([name, *(f"{seconds[n]:.2f}" if n in seconds else "" for n in sweep)])
        print_table(f"Median seconds on one core, {title}", ["n", *sweep], rows)
        _log_axes(axes, sweep, "n")
        axes.set(title=title, ylabel="seconds on one core")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    return figure
