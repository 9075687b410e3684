"""The algorithms. A fit calls `planning.set_up`, and then `planning.cluster`.

`default/` has the default fit, `paper/` the paper's methods, `limits/` the fit within size limits,
and `proofs/` the bounds. A *lift* is a pass that gives every row its nearest centroid, and
*descent* moves single rows between clusters while that lowers the cost.
"""
