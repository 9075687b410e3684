"""Programs that are not Python packages, such as helm and minio."""

import os
import shutil
from pathlib import Path
from unittest import SkipTest

INSTALLED = Path(__file__).parents[2] / ".venv/tools/bin"


def program(name):
    """The one that `.ci/run` installs, or else the one on PATH. Without either, skip the test."""
    found = shutil.which(name, path=os.pathsep.join([str(INSTALLED), os.environ["PATH"]]))
    if not found:
        raise SkipTest(f"{name} is not on PATH, and .ci/run has not installed it")
    return found
