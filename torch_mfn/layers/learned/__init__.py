"""The layers with weights to train. `LAYERS` lists those that a model file may name.

Each band layer maps free weights to the coefficients of one small network, `kernels.NetworkShape`,
in a way that makes it a bijection. So one set of kernels serves them all, and any run of them
fuses. `GraphLayer` is for any other pattern, and is plain torch around a sparse LU.
"""

from .filter import Filter
from .flux import FluxLayer
from .graph_layer import GraphLayer
from .quasilinear import QuasilinearLayer
from .residual import BandedLayer, PointwiseLayer, TriangularLayer
from .scaling import Scaling

LAYERS = (
    BandedLayer,
    Filter,
    FluxLayer,
    GraphLayer,
    PointwiseLayer,
    QuasilinearLayer,
    Scaling,
    TriangularLayer,
)
