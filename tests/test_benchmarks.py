"""The benchmarks measure what they say. Their figures are not checked here."""

import json

import pytest

from benchmarks.paper.__main__ import read
from benchmarks.paper.experiments import Setting, replicate
from benchmarks.scaling.recording import Stage, Task
from benchmarks.scaling.replay import BYTES_PER_SECOND, replay, with_more_rows


def test_a_replicate_of_the_paper_and_resuming_from_its_log(tmp_path):
    setting = Setting("rounds", "unequal", n=400, p=10, gamma=0.2, separation=2)
    measured = replicate((setting, 0))
    assert measured["error"][-1] == 0
    assert measured["delta"][-1] == pytest.approx([0] * 6)
    line = json.dumps({"setting": vars(setting), "seed": 0, "measured": measured})
    (tmp_path / "log").write_text(f"{line}\n{line[:40]}")
    assert read(tmp_path / "log") == {(setting, 0): measured}


def test_the_replay_of_a_broadcast_and_eight_equal_tasks():
    sent = Task("broadcast-0", [], seconds=0, nbytes=BYTES_PER_SECOND)
    tasks = [Task(f"lift-{i}", [sent.key], seconds=100) for i in range(8)]
    stages = [Stage(before=5, tasks=[sent, *tasks])]
    # The copies double each second, so seven more workers have one after three.
    times = [replay(stages, workers) for workers in (1, 2, 8)]
    assert times == pytest.approx([805, 406, 108], abs=0.1)
    assert replay(stages, 8, cores=2) == pytest.approx(405)
    assert replay(with_more_rows(stages, 10, 1), 1) == pytest.approx(8005, abs=0.1)
