"""Least squares, subspace embedding and matrix product."""
