"""Matrix-free Newton: chains of banded layers that are cheap to invert."""

from . import plot, testing
from .dag import TracedChain, TraceError, trace
from .files import load, read_data, save
from .kernels import get_backend, use_backend
from .layers import (
    BandedLayer,
    Chain,
    FluxLayer,
    FunctionLayer,
    Layer,
    PointwiseLayer,
    TriangularLayer,
)
from .linalg import LU, Band, Jacobian, Product, SingularError, solve_banded
from .newton import (
    Condition,
    ConvergenceError,
    Inverse,
    Solution,
    Status,
    as_preconditioner,
    as_transform,
    condition,
    invert,
    newton_step,
    root,
)
from .sparsity import SparseLayer
from .surrogate import Report, Simulator, fit

__version__ = "0.1.0"

__all__ = [
    "LU",
    "Band",
    "BandedLayer",
    "Chain",
    "Condition",
    "ConvergenceError",
    "FluxLayer",
    "FunctionLayer",
    "Inverse",
    "Jacobian",
    "Layer",
    "PointwiseLayer",
    "Product",
    "Report",
    "Simulator",
    "SingularError",
    "Solution",
    "SparseLayer",
    "Status",
    "TraceError",
    "TracedChain",
    "TriangularLayer",
    "as_preconditioner",
    "as_transform",
    "condition",
    "fit",
    "get_backend",
    "invert",
    "load",
    "newton_step",
    "plot",
    "read_data",
    "root",
    "save",
    "solve_banded",
    "testing",
    "trace",
    "use_backend",
]
