"""Calling a black box: one sample at a time, in worker processes, and through the cache."""

from .simulator import Simulator

__all__ = ["Simulator"]
