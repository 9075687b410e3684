"""A lock on a folder of a disk, which ends with the process that has it."""

import hashlib
import os
import sys
import tempfile


def lock_folder(path: str) -> int:
    """A descriptor that has the lock until it is closed. BlockingIOError if another has it."""
    if sys.platform == "win32":
        import msvcrt

        # Windows cannot lock a folder, and a file inside would outlive the job.
        name = hashlib.sha256(os.path.normcase(os.path.realpath(path)).encode()).hexdigest()
        file = os.path.join(tempfile.gettempdir(), f"dslsdp-{name[:32]}.lock")
        descriptor = os.open(file, os.O_RDWR | os.O_CREAT)
        try:
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        except OSError:
            os.close(descriptor)
            raise BlockingIOError from None
    else:
        import fcntl

        descriptor = os.open(path, os.O_RDONLY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(descriptor)
            raise
        except OSError:
            pass  # some network file systems have no locks
    return descriptor
