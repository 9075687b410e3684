"""The rows that a fit trains on. They and their labels stay on the workers."""
