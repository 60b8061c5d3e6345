"""Kernels that are generated for traced programs.

`printer.py` writes a loop in LLVM's intermediate representation, `machine_code.py` compiles that
and keeps it on disk, and `driver.py` takes each group of samples through the loops of a chain.

A loop reaches each number through a table of runs, so boundaries, rings, grids and meshes all run
the same code. LLVM compiles that in milliseconds, where Numba would take seconds. The learned
layers keep kernels of their own, which also give the gradients of their weights.
"""
