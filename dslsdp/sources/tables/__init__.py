"""Parquet, Arrow and text tables. They need pyarrow, which is the `convert` extra."""

import os
import sys
from importlib.util import find_spec

from dslsdp.errors import missing_extra

if find_spec("pyarrow") is None:
    raise missing_extra("Reading or writing a table", "convert")

if sys.platform == "linux":
    import resource

    # Arrow's own allocator reserves 1 GB at once, which a ulimit counts although it is not used.
    if any(resource.getrlimit(kind)[0] > 0 for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)):
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
