"""Rerun the paper's sweeps, print their tables and draw their plots. A stopped run resumes."""

import argparse
import json
import multiprocessing
from dataclasses import asdict
from pathlib import Path

from benchmarks.harness import WORK
from benchmarks.paper.experiments import Setting, replicate, sweeps
from benchmarks.paper.presentation import present

TIMED_REPLICATES = 3


def read(log):
    """The finished replicates, by setting and seed. A line that was cut short is run again."""
    done = {}
    for line in log.read_text().splitlines() if log.exists() else []:
        try:
            entry = json.loads(line)
        except ValueError:
            continue
        done[Setting(**entry["setting"]), entry["seed"]] = entry["measured"]
    return done


def run(jobs, log, processes):
    if not jobs:
        return
    with multiprocessing.get_context("spawn").Pool(processes) as pool, log.open("a") as file:
        results = pool.imap(replicate, jobs)
        for count, ((setting, seed), measured) in enumerate(zip(jobs, results, strict=True), 1):
            entry = {"setting": asdict(setting), "seed": seed, "measured": measured}
            print("\n" + json.dumps(entry), end="", file=file, flush=True)
            if count % 50 == 0:
                print(f"{count} of {len(jobs)} replicates", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few settings, two replicates")
    parser.add_argument("--replicates", type=int, default=None, help="default: 40")
    parser.add_argument("--processes", type=int, default=multiprocessing.cpu_count())
    parser.add_argument("--skip-times", action="store_true", help="if the machine is not idle")
    parser.add_argument("--work", type=Path, default=WORK, help="for the log and the plots")
    arguments = parser.parse_args()
    replicates = arguments.replicates or (2 if arguments.quick else 40)
    arguments.work.mkdir(parents=True, exist_ok=True)
    log, planned = arguments.work / "paper.jsonl", sweeps(arguments.quick)
    if arguments.skip_times:
        planned = {name: sweep for name, sweep in planned.items() if name[0] != "times"}
    settings = dict.fromkeys(s for sweep in planned.values() for s in sweep.values())
    jobs = [
        (setting, seed)
        for seed in range(replicates)
        for setting in settings
        if setting.kind != "times" or seed < TIMED_REPLICATES
    ]
    done = read(log)
    todo = [job for job in jobs if job not in done]
    run([job for job in todo if job[0].kind != "times"], log, arguments.processes)
    run([job for job in todo if job[0].kind == "times"], log, 1)
    done = read(log)
    measured = {s: [done[job] for job in jobs if job[0] == s] for s in settings}
    print(f"{replicates} replicates of each setting")
    present(planned, measured, arguments.work)


if __name__ == "__main__":
    main()
