"""Band elimination and stencil networks for each back end. Only this package knows a device."""

from .backends import backend_for, fused_run, get_backend, use_backend
from .interface import Factors, Run
from .shapes import Pattern, Stencil
from .tracing import is_plain, on_values

__all__ = [
    "Factors",
    "Pattern",
    "Run",
    "Stencil",
    "backend_for",
    "fused_run",
    "get_backend",
    "is_plain",
    "on_values",
    "use_backend",
]
