"""Residual codes: train every level on one sample, and then encode all the rows in one pass."""
