"""What the CPU kernels stand on: vector types for Numba, packing, compiling and threads.

A band solve is a chain of dependent divisions, so it is bound by latency. The kernels therefore
transpose a group of systems into vectors of 64 bytes, and run the textbook algorithm on those. On a
grid the lanes hold the lines of one sample. In the networks of a line that is alone, they hold
pieces of it.
"""
