"""The default fit.

`planning.py` takes the first centroids from `paper/multi_epoch.py` up to K=16, and from
`hierarchical.py` beyond. `refinement.py` then runs `search.py` and `polish.py`.
"""
