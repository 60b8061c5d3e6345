"""What a back end provides.

Unless stated, a tensor here has one batch axis. No batch is empty, and no autograd history is kept.
Broadcasting, checks and gradients belong to the callers.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from torch import Tensor

from .patterns import BandPattern, FillPattern

RECORD = np.dtype(
    [
        (name, np.float64)
        for name in (
            "converged",
            "steps",
            "evaluations",
            "residual_norm",
            "step_length",
            "correction",
            "was_small",
        )
    ]
)


class NewtonLoop(NamedTuple):
    """What a back end's own Newton iteration keeps to. The first four are relative tolerances.

    Attributes:
        least: The least norm of x or y whose small parts can be squared without underflow.
        limit: The most steps.
        bounds: The lower and the upper ones, for each sample. A trial outside them ends its loop.
        typical: The usual size of each unknown, if the model knows it.
    """

    norm: float
    equation: float
    unknown: float
    rounding: float
    least: float
    limit: int
    bounds: tuple[Tensor, Tensor] | None
    typical: Tensor | None

    def blank_records(self, samples: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the records and the history of samples that have not yet been evaluated."""
        records = np.empty(samples, RECORD)
        records[:] = 0, 0, 0, np.nan, 1, np.inf, 0
        return records, np.empty((self.limit + 1, samples))


class Iterates(NamedTuple):
    """Where such an iteration has left each sample, which is at the last point that it accepted.

    Attributes:
        records: A `RECORD` for each sample. Its residual is NaN if the start allowed no step.
        history: `(steps, samples)`: the norms of the residuals, each as far as its steps go.
    """

    x: Tensor
    records: np.ndarray
    history: np.ndarray


class Factors(Protocol):
    """The LU factors of a product of bands, laid out as their back end likes."""

    @property
    def info(self) -> Tensor:
        """`(layers, batch)`: zero, or the step, counted from 1, of the first zero pivot."""

    def solve(self, b: Tensor, transposed: bool) -> Tensor:
        """Solve for `b` of shape `(batch, count, n)`."""

    def slogdet(self) -> tuple[Tensor, Tensor]:
        """Return each determinant's sign and logarithm, which hold where `info` is zero."""


class SparseFactors(Protocol):
    """The LU factors of sparse matrices of one pattern, with pivots that were fixed beforehand."""

    @property
    def growth(self) -> Tensor:
        """For each system, the most by which a row of |L| |U| outweighs that of |A|, or NaN.

        The backward error of a solve is at most about this many times the dtype's epsilon.
        """

    def solve(self, b: Tensor, transposed: bool) -> Tensor:
        """Solve for `b` of shape `(systems, count, n)`."""


class HiddenLayer(Protocol):
    r"""Two outputs of a small network on many edges, and their slopes by its three inputs.

    It is made from `(3, samples, edges)` inputs x, `(1 or samples, hidden, edges)` biases b, and
    `(hidden, 11)` weights, whose columns are W and then V. With :math:`z = W x + b`, the first two
    columns of V multiply :math:`\sigma(z)`, and the other six :math:`\sigma'(z)`.
    """

    def forward(self) -> Tensor:
        """Return those `(8, samples, edges)` sums over the hidden units."""

    def pull_back(self, y_grad: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the gradients of the inputs, the biases and the weights."""


class GeneratedKernels(Protocol):
    """Compiled code for consecutive traced layers, on `(batch, n)` points and their context.

    It is made from the `LayerCode` of each distinct layer, the order in which those act, and the
    count of each one's numbers. `numbers` holds all of those in turn.
    """

    def sweep(
        self, numbers: Tensor, context: Tensor | None, x: Tensor, entries: bool
    ) -> tuple[Tensor, Tensor]:
        """Return the value and, if asked, each layer's `(batch, stored)` numbers, end to end."""

    def newton(
        self, numbers: Tensor, context: Tensor | None, x: Tensor, y: Tensor, loop: NewtonLoop | None
    ) -> Any:
        """Return the step to `y` and whether it is surely finite, or the `Iterates` of a loop.

        A back end that has `iterate` lacks this. Every layer must have loops for its solve.
        The step is NaN where it would take pivoting.
        """


class Backend(NamedTuple):
    """The functions of a back end. Its module defines them by these names, and needs only `factor`.

    Attributes:
        factor: `factor(data, pattern)` factorises `(layers, batch, width, n)` band storage, whose
            first layer acts first.
        solve: `solve(data, pattern, b, transposed)` solves for `b` of shape `(..., n)` and keeps
            no factors. Here `data` has the batch axes of `b`, and its axis of layers is optional.
            It returns x, and True if x is known to be finite.
        network_kernels: `network_kernels(shapes, offsets, x)` returns `NetworkKernels`. Without
            it, learned layers run in plain torch.
        grid_kernels: `grid_kernels(shapes, offsets, x, lines)` returns the same for networks along
            the axes of a grid, or None to have each axis run on its own. For each network, `lines`
            holds the numbers in a line, those at a site, and the stride from site to site. Its
            bands have their rows in the order of the grid, and its factors can only solve.
        factor_sparse: `factor_sparse(values, pattern)` factorises `(systems, entries)` values.
            Without it, SciPy's SuperLU takes one system at a time.
        hidden_layer: `hidden_layer(x, bias, weights)` returns a `HiddenLayer`. Without it, the
            network along a graph's edges runs in plain torch.
        generated_kernels: `generated_kernels(codes, order, counts)` returns `GeneratedKernels`.
            Without it, a traced program runs one torch operation at a time.
        iterate: `iterate(step, context, x, y, loop)` returns the `Iterates` of a Newton loop, where
            `step(context, x, y)` gives y - F(x) and the step. A back end with this solves with the
            bands of a traced program as with any others, and is given no loop that carries.
        takes_free_weights: Whether its network kernels apply `dominant_coefficients` themselves,
            which saves some twenty launches.
        vector_bytes: The size of the vectors whose lanes the samples of a batch fill, or 0.
    """

    factor: Callable[[Tensor, BandPattern], Factors]
    solve: Callable[[Tensor, BandPattern, Tensor, bool], tuple[Tensor, bool]]
    network_kernels: Callable[..., "NetworkKernels"] | None = None
    grid_kernels: Callable[..., "NetworkKernels | None"] | None = None
    factor_sparse: Callable[[Tensor, FillPattern], SparseFactors] | None = None
    hidden_layer: Callable[[Tensor, Tensor, Tensor], HiddenLayer] | None = None
    generated_kernels: Callable[..., GeneratedKernels] | None = None
    iterate: Callable[..., Iterates] | None = None
    takes_free_weights: bool = False
    vector_bytes: int = 0


class NetworkKernels(Protocol):
    """Compiled code for consecutive learned layers, on `(batch, n)` points of one shape.

    `weights` holds the coefficients of every layer, and a row of `modulation` holds a sample's
    modulations, layer by layer. `bands` holds every layer's Jacobian and `states` every layer's
    input, both in a layout that only these kernels understand.
    """

    def sweep(
        self, weights: Tensor, x: Tensor, modulation: Tensor | None, *, states: bool, bands: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the value, the states and the bands. What is not asked for is empty."""

    def pull_back(
        self,
        weights: Tensor,
        states: Tensor,
        modulation: Tensor | None,
        y_grad: Tensor,
        bands_grad: Tensor | None,
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """Return the gradients of `weights`, of `x` and of `modulation`."""

    def factor(self, bands: Tensor) -> Factors:
        """Factorise every layer's Jacobian."""

    def pull_back_solve(self, factors: Any, b: Tensor, x_grad: Tensor) -> tuple[Tensor, Tensor]:
        """Return the gradients of the bands and of `b`, for `x = factors.solve(b, False)`."""

    def multiply(self, bands: Tensor, v: Tensor) -> Tensor:
        """Return the product of all the Jacobians with `(count, batch, n)` vectors."""

    def newton(
        self,
        weights: Tensor,
        modulation: Tensor | None,
        x: Tensor,
        y: Tensor,
        loop: NewtonLoop | None,
    ) -> Any:
        """Do as `GeneratedKernels.newton` does."""

    def unpack(self, bands: Tensor) -> list[Tensor]:
        """Return each layer's `(batch, width, n)` band storage. Autograd can follow this."""

    def pack(self, data: list[Tensor]) -> Tensor:
        """Undo `unpack`."""
