"""Tracing a torch program into a chain of sparse factors, and planning its Newton step."""

from .errors import TraceError
from .tracing import TracedChain, trace

__all__ = ["TraceError", "TracedChain", "trace"]
