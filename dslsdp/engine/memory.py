"""How much memory a process may use, and how much of that is still free."""

import socket
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path

import dask.config
import psutil

from dslsdp.errors import InputError

DEFAULT_HOLD = 0.4
_CGROUP_ROOT, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# For cgroups v2 and v1, by the name of the controller: the file with the limit, and the line of
# the statistics for the memory that cannot be evicted.
_CGROUP_FILES = {"": ("memory.max", "anon"), "memory": ("memory.limit_in_bytes", "total_rss")}


@dataclass(frozen=True)
class Limit:
    """Processes whose limits have the same `shared` name draw on the same memory."""

    size: int
    used: int
    shared: str | None = None


@dataclass(frozen=True)
class Capacity:
    """The limits on one process, and its own resident memory."""

    limits: tuple[Limit, ...]
    resident: int
    threads: int = 1

    def within(self, limit: int | None) -> "Capacity":
        """With a further limit on this process alone, such as a Dask worker has."""
        return replace(self, limits=(*self.limits, Limit(limit, self.resident))) if limit else self


def hold_share() -> float:
    share = dask.config.get("dslsdp.hold", DEFAULT_HOLD)
    if not isinstance(share, Real) or not 0 <= float(share) <= 1:
        raise InputError(
            "The Dask config key dslsdp.hold (--hold) is the share of the free memory that may "
            f"hold chunks, from 0 to 1; got {share!r:.40}."
        )
    return float(share)


def _cgroup_limits() -> Iterator[Limit]:
    """Those of this process's cgroup and of every one above it, as under SLURM or systemd."""
    paths = dict.fromkeys(_CGROUP_FILES, "/")
    with suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            paths |= {name: path for name in controllers.split(",") if name in paths}
    for controller, (file, line) in _CGROUP_FILES.items():
        own = Path(paths[controller].lstrip("/"))
        for folder in (_CGROUP_ROOT / controller / part for part in (own, *own.parents)):
            with suppress(OSError, ValueError, KeyError):
                used = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                size, name = int((folder / file).read_text()), f"{_host()}:{folder.stat().st_ino}"
                yield Limit(size, int(used[line]), name)


def _host() -> str:
    """Containers on one machine have their own host names, but the same boot id."""
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text()
    return socket.gethostname()


def capacity() -> Capacity:
    machine, own = psutil.virtual_memory(), psutil.Process().memory_info()
    found = [Limit(machine.total, machine.total - machine.available, _host()), *_cgroup_limits()]
    if sys.platform == "linux":
        import resource

        kinds = {
            resource.RLIMIT_AS: own.vms,
            resource.RLIMIT_DATA: own.data,
            resource.RLIMIT_RSS: own.rss,
        }
        found += [Limit(resource.getrlimit(kind)[0], used) for kind, used in kinds.items()]
    return Capacity(tuple(limit for limit in found if limit.size > 0), own.rss)


def _sharers(processes: list[Capacity]) -> Counter[str | None]:
    counts = Counter(limit.shared for process in processes for limit in process.limits)
    counts[None] = 1
    return counts


def memory_among(processes: list[Capacity], busy: int) -> list[int]:
    """What each process may use, when at most `busy` of those that share a limit need theirs."""
    sharers = _sharers(processes)
    return [
        min(limit.size // min(sharers[limit.shared], busy) for limit in process.limits)
        for process in processes
    ]


def free_among(processes: list[Capacity]) -> list[int]:
    """Each process's share of the memory that is free."""
    sharers = _sharers(processes)
    return [
        min(max(0, limit.size - limit.used) // sharers[limit.shared] for limit in process.limits)
        for process in processes
    ]


def memory_limit() -> int:
    return memory_among([capacity()], 1)[0]


def free_memory() -> int:
    return free_among([capacity()])[0]
