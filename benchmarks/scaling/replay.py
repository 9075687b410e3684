"""A simulation of a recorded fit on another number of workers, or on more rows.

Each worker has one thread and one link. A task goes to the worker that is free first, unless one
that has its arguments would finish it sooner. A worker does nothing else while it receives. The
driver and the scheduler are one thread, which spends on each task what it did in the recording.
"""

import heapq
import math
from dataclasses import replace
from graphlib import TopologicalSorter

from scipy.optimize import nnls

from benchmarks.scaling.recording import Stage, Task

# A link carries 10 Gbit/s. A message takes this long to arrive and be acted on.
BYTES_PER_SECOND, LATENCY = 1.25e9, 0.002
# The tasks of a pass over the data, and those that cut a chunk's drawn rows out of what it kept.
_OF_A_PASS, _FROM_A_CHUNK = {"survey", "lift", "part", "kept"}, "piece"
# These only take a task's result apart.
_OF_A_RESULT = {"part", "kept"}
_PARTS_COMBINED = 10


class _Cluster:
    def __init__(self, workers):
        self.free, self._link_free = [0.0] * workers, [0.0] * workers
        self._copies, self._nbytes = {}, {}  # when each worker that has a value got it

    def run(self, task, ready):
        """Returns when the task ends."""
        needs = [key for key in task.needs if key in self._copies]
        first_free = min(range(len(self.free)), key=self.free.__getitem__)
        holders = {min(self._copies[key], key=self.free.__getitem__) for key in needs}

        def start_on(worker):
            missing = sum(self._nbytes[key] for key in needs if worker not in self._copies[key])
            return max(ready, self.free[worker]) + missing / BYTES_PER_SECOND

        worker = min([*sorted(holders), first_free], key=start_on)
        now = max(ready, self.free[worker])
        for key in needs:
            now = self._receive(key, worker, ready, now)
        self.free[worker] = end = now + task.seconds
        self._copies[task.key], self._nbytes[task.key] = {worker: end}, task.nbytes
        return end

    def _receive(self, key, worker, asked, now):
        """A sender serves requests in the order in which their tasks became ready."""
        copies, seconds = self._copies[key], self._nbytes[key] / BYTES_PER_SECOND
        if worker not in copies:
            start, sender = min((max(asked, at, self._link_free[w]), w) for w, at in copies.items())
            self._link_free[sender] = start + seconds
            copies[worker] = max(start, now) + seconds
        return max(now, copies[worker])


def replay(stages, workers, cores=math.inf):
    """The seconds that the fit takes. `cores` is what the workers and the driver have to share."""
    cluster, now = _Cluster(workers), 0.0
    for stage in stages:
        now += stage.before
        work = stage.control + sum(task.seconds for task in stage.tasks)
        now = max(_end_of(stage, cluster, now), now + stage.control, now + work / cores)
    return now


def _end_of(stage, cluster, start):
    tasks, ends = {task.key: task for task in stage.tasks}, {}
    # Half of the control goes into starting a task, and half into taking note of its end.
    each = stage.control / max(len(tasks), 1) / 2
    order = TopologicalSorter({key: tasks.keys() & task.needs for key, task in tasks.items()})
    order.prepare()
    ready, started, turn = [], 0, start
    while order.is_active():
        for key in order.get_ready():
            waited = max((ends[need] for need in tasks[key].needs if need in ends), default=start)
            started += 1
            if tasks[key].title in _OF_A_RESULT:  # its worker takes it before any later task
                heapq.heappush(ready, (turn, 0, key, waited + LATENCY))
            else:
                at = max(waited, start + started * each) + LATENCY
                heapq.heappush(ready, (at, started, key, at))
        turn, _, key, at = heapq.heappop(ready)
        ends[key] = cluster.run(tasks[key], at)
        order.done(key)
    return max(ends.values(), default=start) + LATENCY + each


def with_more_rows(stages, times, boundary_times):
    """Every pass has `times` the chunks. What follows a polishing pass has more boundary rows.

    Those make more shards, and not larger ones, so their tasks are repeated.
    """
    longer, by_chunk, lifts, each = [], set(), 0, _control_per_task(stages)
    for stage in stages:
        is_pass = any(task.title in _OF_A_PASS for task in stage.tasks)
        lifts += any(task.title == "lift" for task in stage.tasks)
        growth = round(boundary_times) if lifts > 1 and not is_pass else 1
        by_chunk |= {task.key for task in stage.tasks if task.title in _OF_A_PASS}
        cuts = [task for task in stage.tasks if task.title == _FROM_A_CHUNK]
        by_chunk |= {task.key for task in cuts if by_chunk.intersection(task.needs)}
        tasks = []
        for task in stage.tasks:
            if task.title == "combine" and is_pass:
                continue
            tasks += _copies(task, times, by_chunk)
            repeats = range(1, growth if task.key not in by_chunk else 1)
            tasks += [replace(tasks[-1], key=f"{task.key}+{repeat}") for repeat in repeats]
        tasks += _tree(stage, tasks) if is_pass else []
        control = stage.control + each * (len(tasks) - len(stage.tasks))
        longer.append(Stage(growth * stage.before, control, tasks))
    return longer


def _control_per_task(stages):
    """By least squares, since a stage's control also has a fixed part and the idle heartbeats."""
    terms = [[len(s.tasks), sum(task.seconds for task in s.tasks), 1] for s in stages]
    return nnls(terms, [stage.control for stage in stages])[0][0]


def _copies(task, times, by_chunk):
    def needs(copies):
        return [f"{k}/{c}" if k in by_chunk else k for k in task.needs for c in copies]

    if task.key not in by_chunk:
        return [replace(task, needs=list(dict.fromkeys(needs(range(times)))))]
    # As many rows are drawn as before, so each chunk has fewer of them.
    share = 1 / times if task.title in ("kept", _FROM_A_CHUNK) else 1
    seconds, nbytes = share * task.seconds, share * task.nbytes
    return [Task(f"{task.key}/{copy}", needs([copy]), seconds, nbytes) for copy in range(times)]


def _tree(stage, tasks):
    """Combines the longer pass's results, at the recorded cost for each part."""
    combines = [task for task in stage.tasks if task.title == "combine"]
    parts = [key for task in combines for key in task.needs]
    each = sum(task.seconds for task in combines) / max(len(parts), 1)
    level, tree = [task.key for task in tasks if task.key.partition("/")[0] in parts], []
    while len(level) > 1:
        groups = [level[at : at + _PARTS_COMBINED] for at in range(0, len(level), _PARTS_COMBINED)]
        level = [f"combine-{group[0]}" for group in groups]
        nbytes = max(task.nbytes for task in combines)
        tree += [Task(k, g, each * len(g), nbytes) for k, g in zip(level, groups, strict=True)]
    return tree
