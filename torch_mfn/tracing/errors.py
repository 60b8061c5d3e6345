"""The tracer's error, which points at the line of the user's program that is the cause."""

import inspect
import linecache
import os
import sys
from typing import Any

import torch

_LIBRARIES = tuple(
    os.path.dirname(path) + os.sep for path in (torch.__file__, os.path.dirname(__file__))
)


class TraceError(ValueError):
    """A program cannot be traced. The message gives the cause and the line."""


def current_line() -> str:
    """Return "file:line" of the innermost frame that is neither torch's nor our own."""
    frame: Any = sys._getframe(1)
    while frame.f_back and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame = frame.f_back
    return f"{frame.f_code.co_filename}:{frame.f_lineno}"


def first_line(function: Any) -> str:
    """Return "file:line" of a function's or a module's definition."""
    function = getattr(function, "forward", getattr(function, "func", function))
    code = getattr(inspect.unwrap(function), "__code__", None)
    if code is None or code.co_filename.startswith(_LIBRARIES):
        return current_line()
    return f"{code.co_filename}:{code.co_firstlineno}"


def trace_error(line: str, cause: str) -> TraceError:
    """Return the error with this cause, which quotes the source at "file:line"."""
    file, _, number = line.rpartition(":")
    source = linecache.getline(file, int(number)).strip()
    return TraceError(f'{cause}\n  File "{file}", line {number}\n    {source}'.rstrip())


def unsupported(line: str, operation: object) -> TraceError:
    """Return the error for an operation that has no rule."""
    return trace_error(
        line,
        f"The operation {operation} is not supported on values that depend on x or a weight. "
        "Rewrite it in simpler ones, or give the function to SparseLayer.",
    )
