"""The contract of a layer, the chain, layers from a user's function, and the learned layers."""

from .base import Layer
from .chain import Chain
from .function_layer import FunctionLayer
from .learned import BandedLayer, Filter, FluxLayer, PointwiseLayer, Scaling, TriangularLayer
from .sparse_layer import SparseLayer

__all__ = [
    "BandedLayer", "Chain", "Filter", "FluxLayer", "FunctionLayer", "Layer",
    "PointwiseLayer", "Scaling", "SparseLayer", "TriangularLayer",
]  # fmt: skip
