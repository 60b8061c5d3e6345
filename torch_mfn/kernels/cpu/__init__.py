"""The "numba" back end: each lane of a vector register works on a system of its own."""
