"""Matrix-free Newton: chains of banded layers that are cheap to invert."""

from . import moved, plot, testing
from .blackbox import Solver, root
from .domain import Graph, Grid
from .files import load, read_data, save
from .interop import as_preconditioner, as_transform
from .kernels import get_backend, use_backend
from .layers import (
    AxisLayer,
    BandedLayer,
    Chain,
    FluxLayer,
    FunctionLayer,
    GraphLayer,
    Layer,
    PointwiseLayer,
    SparseLayer,
    TriangularLayer,
)
from .linalg import LU, Band, Jacobian, Product, SingularError, solve_banded
from .newton import (
    Branch,
    Condition,
    ConvergenceError,
    Inverse,
    Solution,
    Status,
    condition,
    invert,
    newton_step,
)
from .simulator import Simulator
from .surrogate import Report, fit
from .tracing import TracedChain, TraceError, trace

moved.install()

__version__ = "0.1.0"

__all__ = [
    "LU",
    "AxisLayer",
    "Band",
    "BandedLayer",
    "Branch",
    "Chain",
    "Condition",
    "ConvergenceError",
    "FluxLayer",
    "FunctionLayer",
    "Graph",
    "GraphLayer",
    "Grid",
    "Inverse",
    "Jacobian",
    "Layer",
    "PointwiseLayer",
    "Product",
    "Report",
    "Simulator",
    "SingularError",
    "Solution",
    "Solver",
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
