"""From a pattern of nonzeros to its cheapest solver, and from a function to the entries."""

from .layer import SparseLayer

__all__ = ["SparseLayer"]
