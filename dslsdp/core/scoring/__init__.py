"""Which centroids are nearest to each row. `scorer.py` is the only way in."""
