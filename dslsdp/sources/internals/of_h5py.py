"""The dataset behind one of h5py's views."""

from typing import Any


def behind_view(value: Any) -> Any:
    """A view, such as `astype` gives, hides the attributes that say how values are packed."""
    return getattr(value, "_dset", value)
