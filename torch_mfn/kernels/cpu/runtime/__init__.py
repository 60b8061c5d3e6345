"""What the CPU kernels stand on: vector types for Numba, packing, compiling and threads."""
