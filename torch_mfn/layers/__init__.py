"""The layer contract, the built-in layers and their chain."""

from .base import Layer
from .chain import Chain
from .filter import Filter
from .flux import FluxLayer
from .function import FunctionLayer
from .residual import BandedLayer, PointwiseLayer, TriangularLayer
from .scaling import Scaling

__all__ = [
    "BandedLayer",
    "Chain",
    "Filter",
    "FluxLayer",
    "FunctionLayer",
    "Layer",
    "PointwiseLayer",
    "Scaling",
    "TriangularLayer",
]
