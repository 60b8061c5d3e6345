r"""The loss: errors as an inversion will meet them.

A small error in S(x) can be a large one in its inverse. So errors are measured after a solve with
the surrogate's own Jacobian J, which is the Newton metric:

- the inverse error :math:`|J^{-1} (S(x) - F(x))|` is how far off the start of `root` will be;
- the contraction :math:`|J^{-1} F'(x) d - d| / |d|`, over probes d, is what each correction leaves.

The evaluations that a solve needs are about log(tolerance / start) / log(contraction). So the loss
adds logarithms, and most of its weight is on the contraction. A little is on the forward error,
which nothing else would keep small where J is large.
"""

import torch
from torch import Tensor

from torch_mfn.distributed import ProcessGroup
from torch_mfn.domain import Line
from torch_mfn.layers import Chain, Filter, FluxLayer
from torch_mfn.newton.problem import Problem
from torch_mfn.surrogate.dataset import Dataset, probe_length
from torch_mfn.surrogate.structure.normalisation import Normalisation

from .bfgs import Objective
from .parameters import ParameterVector

# Of the forward error, the inverse error and the contraction, as far as they are measured.
_WEIGHTS = ((1.0,), (0.25, 0.75), (0.05, 0.2, 0.75))
# Of the inverse error on a longer field, beside that on the data.
_LONG = 0.25


def loss_of(squares: Tensor) -> Tensor:
    """Return the logarithm of a typical relative error, from what `measure` gives."""
    logarithms = (squares + (8 * torch.finfo(squares.dtype).eps) ** 2).log() / 2
    return logarithms @ squares.new_tensor(_WEIGHTS[len(squares) - 1])


def mean_square(values: Tensor, mask: Tensor) -> Tensor:
    """Return the mean square of the values where the mask is 1."""
    return (values * mask).square().mean() / mask.mean()


def errors(
    model: Chain, data: Dataset, units: Normalisation, *, inverse: bool = True
) -> list[Tensor]:
    """Return the forward error, the inverse error if asked, and the error along any probes."""
    if units.fit_inverse:
        return _errors_of_inverse(model, data.swapped(), units, inverse)
    return _errors(model, data, units, inverse)


def _errors_of_inverse(
    model: Chain, data: Dataset, units: Normalisation, inverse: bool
) -> list[Tensor]:
    """Return those of a chain for the inverse map, where differences replace the solves."""
    if not data.probed:
        return _errors(model, data, units, inverse)[::-1]
    length = probe_length(data.x.dtype)
    values = model(
        torch.cat([data.x[None], data.x + length * data.dx.transpose(0, 1)]), data.layer_context
    )
    missed = (values[1:] - values[0]) / length - data.dy.transpose(0, 1)
    error = units.normalise_y(values[0] - data.y)
    return [error, error, units.normalise_y(missed)]


def _errors(model: Chain, data: Dataset, units: Normalisation, inverse: bool) -> list[Tensor]:
    # A sample on which an inner solve fails gives NaN, from which the line search backs off.
    problem = Problem(model, data.y, data.layer_context)
    if not (inverse or data.probed):
        return [units.normalise_y(problem.residual(data.x))]
    error, jacobian = problem.linearize(data.x)
    if not inverse:
        off = jacobian._multiply(data.dx.transpose(0, 1), False) - data.dy.transpose(0, 1)
        # Each equation is measured by its own response, or a few short edges would be all.
        sizes = data.dy.square().mean((0, 1)).sqrt()
        return [units.normalise_y(error), off / sizes.where(sizes > 0, 1)]
    error = error * data.mask
    solved = jacobian._solve(torch.cat([error[None], data.dy.transpose(0, 1)]), False)[0]
    missed = [units.normalise_x(solved[1:] - data.dx.transpose(0, 1))] if data.probed else []
    return [units.normalise_y(error), units.normalise_x(solved[0]), *missed]


def measure(model: Chain, data: Dataset, units: Normalisation, *, inverse: bool = True) -> Tensor:
    """Return the mean squares of those errors, relative to the spread of the data."""
    found = errors(model, data, units, inverse=inverse)
    squares = [mean_square(error, data.mask) for error in found]
    if inverse and isinstance(units.domain, Line) and not units.by_site and _feels_the_ends(model):
        long = data.lengthened(units.domain)
        squares[1] = squares[1] + _LONG * mean_square(errors(model, long, units)[1], long.mask)
    return torch.stack(squares)


def _feels_the_ends(model: Chain) -> bool:
    """Return whether a chain for any n has a stiff layer, by which the ends reach every site.

    Such a chain can learn where a site is from its distance to the ends, by large terms that cancel
    at this n alone. So it is also tried on a longer field.
    """
    if any(getattr(layer, "sites", None) for layer in model.modules()):
        return False
    return any(
        (isinstance(layer, FluxLayer) and not layer._shape.periodic)
        or (isinstance(layer, Filter) and layer.upper > 0 and not layer.periodic)
        for layer in model.modules()
    )


def objective(
    model: Chain,
    vector: ParameterVector,
    data: Dataset,
    units: Normalisation,
    inverse: bool,
    group: ProcessGroup,
) -> Objective:
    """Return the function from a vector of weights to the loss and its gradient.

    Each rank works on its shard of the samples. The loss is a logarithm of means, so they add their
    means before it is taken, and then their gradients.
    """
    fraction = data.mask[group.shard].sum() / data.mask.sum()
    # A rank without a sample must still take part, so it repeats one that counts for nothing.
    shard = data.take(group.shard if group.rank < data.samples else slice(1))

    def value_and_gradient(point: Tensor) -> tuple[float, Tensor]:
        vector.assign(group.broadcast(point))
        squares = fraction * measure(model, shard, units, inverse=inverse)
        loss = loss_of(group.all_reduce(squares) + (squares - squares.detach()))
        gradients = torch.autograd.grad(loss, vector.parameters, materialize_grads=True)
        return loss.item(), group.all_reduce(vector.gradient(gradients)).to("cpu", torch.float64)

    return value_and_gradient
