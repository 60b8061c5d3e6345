"""The contract of a layer, the chain, layers from a user's function, and the learned layers."""

from .axis_layer import AxisLayer
from .base import Layer
from .chain import Chain
from .function_layer import FunctionLayer
from .learned import (
    BandedLayer,
    Filter,
    FluxLayer,
    GraphLayer,
    PointwiseLayer,
    Scaling,
    TriangularLayer,
)
from .sparse_layer import SparseLayer

__all__ = [
    "AxisLayer",
    "BandedLayer",
    "Chain",
    "Filter",
    "FluxLayer",
    "FunctionLayer",
    "GraphLayer",
    "Layer",
    "PointwiseLayer",
    "Scaling",
    "SparseLayer",
    "TriangularLayer",
]
