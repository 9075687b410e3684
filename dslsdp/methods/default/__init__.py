"""The default fit. `refinement.py` runs its stages in order."""
