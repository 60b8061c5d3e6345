"""What a back end provides.

Unless stated, a tensor here has one batch axis. No batch is empty, and no autograd history is kept.
Broadcasting, checks and gradients belong to the callers.
"""

from typing import Any, Protocol

from torch import Tensor

from .shapes import Pattern


class Factors(Protocol):
    """The LU factors of a product of bands, laid out as their back end likes."""

    @property
    def info(self) -> Tensor:
        """`(layers, batch)`: zero, or the step, counted from 1, of the first zero pivot."""

    def solve(self, b: Tensor, transposed: bool) -> Tensor:
        """Solve for `b` of shape `(batch, count, n)`."""

    def slogdet(self) -> tuple[Tensor, Tensor]:
        """The sign and the logarithm of each determinant; meaningless where `info` is set."""


class Backend(Protocol):
    """Band solvers. `data` is `(layers, batch, width, n)`, and its first layer acts first."""

    def factor(self, data: Tensor, pattern: Pattern) -> Factors:
        """Factorise every band."""

    def solve(
        self, data: Tensor, pattern: Pattern, b: Tensor, transposed: bool
    ) -> tuple[Tensor, bool]:
        """Solve for `b` of shape `(..., n)`, keeping no factors.

        Here `data` has the batch axes of `b`, however many, and its axis of layers is optional.

        The flag is True if the solution is known to be finite, and so no pivot was zero.
        """


class Run(Protocol):
    """Consecutive stencil networks, for one shape of `x`, with no Python for each layer.

    `weights` holds every layer's coefficients. A row of `drive` holds a sample's drives, layer by
    layer. `bands` holds every layer's Jacobian and `states` every layer's input, both in a
    layout that only the run understands.
    """

    def sweep(
        self, weights: Tensor, x: Tensor, drive: Tensor | None, *, states: bool, bands: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The value, the states and the bands. What is not asked for is empty."""

    def pull_back(
        self, weights: Tensor, states: Tensor, drive: Tensor | None,
        y_grad: Tensor, bands_grad: Tensor | None,
    ) -> tuple[Tensor, Tensor, Tensor | None]:  # fmt: skip
        """The gradients of `weights`, of `x` and of `drive`."""

    def factor(self, bands: Tensor) -> Factors:
        """Factorise every layer's Jacobian."""

    def pull_back_solve(self, factors: Any, b: Tensor, x_grad: Tensor) -> tuple[Tensor, Tensor]:
        """For `x = factors.solve(b, False)`, the gradients of the bands and of `b`."""

    def multiply(self, bands: Tensor, v: Tensor) -> Tensor:
        """The product of all the Jacobians with `(count, batch, n)` vectors."""

    def newton_step(self, weights: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, bool]:
        """The step towards the value `y`, and whether it is finite. No layer may be driven."""

    def unpack(self, bands: Tensor) -> list[Tensor]:
        """Each layer's `(batch, width, n)` band storage. Autograd can follow this."""

    def pack(self, data: list[Tensor]) -> Tensor:
        """The inverse of `unpack`."""
