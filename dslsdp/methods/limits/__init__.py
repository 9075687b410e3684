"""A fit with `size_min` or `size_max`. `search.py` runs its stages in order."""
