"""The layers with weights to train. `LAYERS` lists those that a model file may name.

Each maps free weights to the coefficients of one small network, `kernels.NetworkShape`, in a way
that makes it a bijection. So one set of kernels serves them all, and any run of them fuses.
"""

from .filter import Filter
from .flux import FluxLayer
from .residual import BandedLayer, PointwiseLayer, TriangularLayer
from .scaling import Scaling

LAYERS = (BandedLayer, Filter, FluxLayer, PointwiseLayer, Scaling, TriangularLayer)
