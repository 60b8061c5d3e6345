"""Solving within a memory limit, by keeping a few states and recomputing the layers between."""
