"""Tracing a torch program into a chain of sparse factors, and planning its Newton step.

`recording/` turns the program into a `Tape`. `graph/` cuts that into factors and plans which to
merge. `assembly.py` makes a layer of each, which runs in loops from `codegen/`, or else by
`execution.py`.
"""

from .errors import TraceError
from .trace import TracedChain, trace

__all__ = ["TraceError", "TracedChain", "trace"]
