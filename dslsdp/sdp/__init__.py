"""The K-means SDP on points held in memory: solvers, rounding and bounds."""
