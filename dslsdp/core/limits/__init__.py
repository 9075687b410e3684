"""Mathematics that only a fit with `size_min` or `size_max` uses."""
