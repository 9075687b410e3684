"""Runs tasks on threads, a cluster or Ray. It knows nothing of K-means."""
