"""How much memory this process may use, and how much of that is still free."""

import sys
from contextlib import suppress
from numbers import Real
from pathlib import Path

import dask.config
import psutil

from dslsdp.errors import InputError

DEFAULT_HOLD = 0.4
# The limit of a container, and the line of its statistics for the memory that cannot be evicted.
_CGROUPS = (
    (Path("/sys/fs/cgroup/memory.max"), "anon"),
    (Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"), "total_rss"),
)


def hold_share() -> float:
    share = dask.config.get("dslsdp.hold", DEFAULT_HOLD)
    if not isinstance(share, Real) or not 0 <= float(share) <= 1:
        raise InputError(
            "The Dask config key dslsdp.hold (--hold) is the share of the free memory that may "
            f"hold chunks, from 0 to 1; got {share!r:.40}."
        )
    return float(share)


def _limits() -> list[tuple[int, int]]:
    """Each limit that applies, with the amount of it that is in use."""
    machine = psutil.virtual_memory()
    found = [(machine.total, machine.total - machine.available)]
    for file, line in _CGROUPS:
        with suppress(OSError, ValueError, KeyError):
            used = dict(map(str.split, file.with_name("memory.stat").read_text().splitlines()))
            found.append((int(file.read_text()), int(used[line])))
    if sys.platform == "linux":
        import resource

        own = psutil.Process().memory_info()
        kinds = {
            resource.RLIMIT_AS: own.vms,
            resource.RLIMIT_DATA: own.data,
            resource.RLIMIT_RSS: own.rss,
        }
        found += [(resource.getrlimit(kind)[0], used) for kind, used in kinds.items()]
    return [(limit, used) for limit, used in found if limit > 0]


def memory_limit() -> int:
    return min(limit for limit, _ in _limits())


def free_memory(limit: int | None = None) -> int:
    """`limit` is a further one on this process alone, such as a Dask worker has."""
    own = [(limit, psutil.Process().memory_info().rss)] if limit else []
    return max(0, min(limit - used for limit, used in _limits() + own))
