"""The command line, paused at a chosen moment so that a test can kill it there.

    python -m tests.support.driver FUNCTION CALL FLAG_FILE ARGUMENTS...

It pauses on entering the given call (counting from 1) of that function, creates FLAG_FILE, and goes
on if the file is removed. Tasks are small, so that little data makes many of them.
If the first argument is a Python script, that is run instead, with tasks of their usual size.
If it is the word SHARDED, those sizes are used.
"""

import pkgutil
import runpy
import signal
import sys
import time
from itertools import count
from pathlib import Path

import dslsdp
from dslsdp.cli.main import main

SMALL_SAMPLE = {
    "dslsdp.methods.fit.plan.sample_rows": lambda budget: (min(budget.shape.n, 1000),) * 2,
    "dslsdp.methods.fit.plan.plain_rows": lambda shape: 1000,
    "dslsdp.methods.fit.plan.FEW_ROWS": 500,
}
SMALL = SMALL_SAMPLE | {
    "dslsdp.sources.grid.TASK_BYTES": 64 * 150,
    "dslsdp.engine.window._TASKS_PER_THREAD": 2,
    "dslsdp.passes.blocks._DRIVER_NUMBERS": 500,
}
# These make a few thousand rows take the paths of a large fit: in 8 bits, in parts, on the workers.
SHARDED = {
    "dslsdp.sources.grid.TASK_BYTES": 80_000,
    "dslsdp.methods.fit.plan.sample_rows": lambda budget: (5000, 2500),
    "dslsdp.methods.fit.plan.FEW_ROWS": 500,
    "dslsdp.passes.sample.sample.TASK_NUMBERS": 2**14,
    "dslsdp.methods.fit.pace.SAVE_EVERY": 0,
    "dslsdp.methods.fit.search.FIRST_GAIN": 0.04,
}
ON_RAY = SHARDED | {
    "dslsdp.sources.grid.TASK_BYTES": 2**19,
    "dslsdp.passes.sample.sample.TASK_NUMBERS": 2**19,
    "dslsdp.methods.fit.stages.survey.FEW_ROWS": 64,
    "dslsdp.methods.fit.plan.FEW_ROWS": 64,
}


def patch(target, value):
    owner, _, name = target.rpartition(".")
    setattr(pkgutil.resolve_name(owner), name, value)


def pausing(function, call, flag):
    calls = count(1)

    def paused(*arguments, **options):
        if next(calls) == call:
            flag.touch()
            while flag.exists():
                time.sleep(0.02)
        return function(*arguments, **options)

    return paused


if __name__ == "__main__":
    target, call, flag, *arguments = sys.argv[1:]
    # A suite that is run in the background passes on its own deafness to Ctrl-C.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    script = arguments[0].endswith(".py")
    sizes = {} if script else SMALL
    if arguments[0] == "SHARDED":
        sizes, arguments = SHARDED, arguments[1:]
    for name, value in sizes.items():
        patch(name, value)
    target = f"{dslsdp.__name__}.{target}"
    patch(target, pausing(pkgutil.resolve_name(target), int(call), Path(flag)))
    if script:
        sys.argv = arguments
        runpy.run_path(arguments[0], run_name="__main__")
    else:
        sys.exit(main(arguments))
