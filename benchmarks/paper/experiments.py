"""The settings of each sweep, and one replicate of one setting."""

import time
import warnings
from dataclasses import dataclass, replace

import dask
import numpy as np
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_limits

import dslsdp
from dslsdp.metrics import misclassification_rate

K = 4
SHARES = {"equal": (1, 1, 1, 1), "unequal": (1, 1, 3, 3)}
METHODS = {
    "SL": {"method": "sl"},
    "BCSL": {"method": "bcsl"},
    "WSL": {"method": "wsl"},
    "ME-SL": {"method": "me-sl", "epochs": "all"},
    "MR-WSL": {"method": "mr-wsl"},
}
PEERS = {"scikit-learn": 1, "scikit-learn, 10 starts": 10}
EPSILONS = (0, 0.2, 0.4, 0.6, 0.8, 1.0)
ROUNDS = 4
LARGEST_FULL_SDP = 4000


@dataclass(frozen=True)
class Setting:
    """The defaults are the paper's baseline. `kind` is "errors", "rounds" or "times"."""

    kind: str = "errors"
    sizes: str = "equal"
    n: int = 2000
    p: int = 1000
    gamma: float = 0.1
    separation: float = 1.2
    threshold: str = "full"

    @property
    def counts(self):
        return [self.n * share // sum(SHARES[self.sizes]) for share in SHARES[self.sizes]]

    @property
    def sketch_separation(self):
        """The SL threshold (BCSL's for unequal sizes), in units of the full-data separation."""
        sketched = dslsdp.theory.bcsl_threshold(self.counts, self.p, self.gamma)
        return (sketched / dslsdp.theory.full_threshold(self.counts, self.p)) ** 0.5


def sweeps(quick):
    """Each sweep's name, and its settings by the value that varies."""

    def vary(base, name, values, few):
        return {value: replace(base, **{name: value}) for value in (few if quick else values)}

    found = {}
    for sizes in SHARES:
        base = Setting(sizes=sizes)
        found[sizes, "p"] = vary(base, "p", (200, 500, 1000, 2000, 4000, 6000), (200, 1000))
        found[sizes, "n"] = vary(base, "n", (1000, 2000, 4000, 8000), (1000, 2000))
        wide = base if quick else replace(base, n=10000)
        found[sizes, "gamma"] = vary(wide, "gamma", (0.005, 0.02, 0.05), (0.05, 0.1))
        found[sizes, "separation"] = vary(base, "separation", (0.6, 0.8, 1, 1.2, 1.4), (0.8, 1.2))
    found["rounds", "baseline"] = {sizes: Setting("rounds", sizes) for sizes in SHARES}
    tables = Setting("rounds", "unequal", threshold="sketch")
    found["rounds", "p"] = vary(tables, "p", (200, 500, 2000, 4000, 6000), (200,))
    timed = Setting("times")
    found["times", "gamma = 0.1"] = vary(timed, "n", (1000, 2000, 4000, 8000), (500, 1000))
    lengths = (1000, 2000) if quick else (2000, 8000, 32000)
    found["times", "m = 200"] = {n: replace(timed, n=n, gamma=200 / n) for n in lengths}
    return found


def replicate(job):
    """Everything measured on one draw of the data, on one core."""
    setting, seed = job
    scale = setting.sketch_separation if setting.threshold == "sketch" else 1
    shape, shares = (setting.n, setting.p, K), SHARES[setting.sizes]
    data = dslsdp.datasets.mixture(
        *shape, separation=setting.separation * scale, shares=shares, seed=seed
    )
    warnings.simplefilter("ignore", dslsdp.DslsdpWarning)
    with dask.config.set(scheduler="synchronous"), threadpool_limits(1):
        run = _rounds if setting.kind == "rounds" else _compare
        return run(setting, data.X.compute(), data.labels.compute(), seed)


def _fit(X, seed, **options):
    return np.asarray(dslsdp.fit(X, K, refine=False, seed=seed, **options).labels)


def _compare(setting, X, truth, seed):
    runs = {
        name: lambda starts=starts: KMeans(K, n_init=starts, random_state=seed).fit(X).labels_
        for name, starts in PEERS.items()
    }
    for name, options in METHODS.items():
        runs[name] = lambda options=options: _fit(X, seed, gamma=setting.gamma, **options)
    baseline = replace(setting, sizes="equal") == Setting()
    if baseline or (setting.kind == "times" and setting.n <= LARGEST_FULL_SDP):
        runs["full SDP"] = lambda: _fit(X, seed, method="sdp")
    measured = {"error": {}, "seconds": {}}
    for name, run in runs.items():
        start = time.perf_counter()
        labels = run()
        measured["seconds"][name] = time.perf_counter() - start
        measured["error"][name] = misclassification_rate(truth, labels)
    return measured


def _rounds(setting, X, truth, seed):
    """The error after each round, and the quality of the weights that each round starts from."""
    start = KMeans(K, n_init=1, random_state=seed).fit(X).labels_
    options = {"method": "mr-wsl", "gamma": setting.gamma, "init": start}
    labels = [start, *(_fit(X, seed, rounds=r, **options) for r in range(1, ROUNDS + 1))]
    # A weight is inversely proportional to the size of the row's cluster.
    distortions = [abs(np.bincount(truth)[truth] / np.bincount(y)[y] - 1) for y in labels[:-1]]
    return {
        "error": [misclassification_rate(truth, y) for y in labels],
        "delta": [[float(np.mean(d > epsilon)) for epsilon in EPSILONS] for d in distortions],
    }
