"""All that is taken from numba's private names. It only saves time, and a test watches it."""

from typing import Any


def uncounted() -> dict[str, bool]:
    """The option under which a function keeps no count of the references to its arrays."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {"_nrt": False} if hasattr(CPUTargetOptions, "_nrt") else {}


def load_from_cache(dispatcher: Any, signature: tuple[Any, ...]) -> bool:
    """`compile` would too, but only after importing the whole compiler."""
    try:
        from numba.core.compiler_lock import global_compiler_lock
        from numba.core.runtime.nrt import rtsys

        with global_compiler_lock:
            rtsys.initialize(context := dispatcher.targetctx)
            dispatcher.add_overload(dispatcher._cache._load_overload(signature, context))
    except Exception:  # it is not there, or numba has changed
        return False
    return True
