"""A GPU for machines that have none: it runs the PTX from Triton's real launcher, thread by thread.

`translation.py` turns a kernel's PTX into C++, `machine.cpp` schedules its threads and watches
their accesses, and `card.py` puts both in place of a launch. It needs g++, and a process in which
Triton is not set to interpret.
"""
