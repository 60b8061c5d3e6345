"""Kernels that are generated for traced programs.

`printer.py` writes a loop in LLVM's intermediate representation, `machine_code.py` compiles that
and keeps it on disk, and `driver.py` takes each group of samples through the loops of a chain.
"""
