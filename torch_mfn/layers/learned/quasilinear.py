r"""A local law on a grid or a mesh, which is linear in its weights.

.. math:: f_i(u) = b_i + \sum_j K_{ij}(u_i, u_j) \, (u_j - u_i) + K_{ii}(u_i) \, u_i

Diffusion, advection and reaction all have this form once they are discretised. Each coefficient K
is a block with a row and a column for each channel. It is the sum of the medium, which each edge
has of its own, and of polynomials that all edges of a kind share. Beyond the range of the data
those polynomials are level, so that the law is linear there.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property
from itertools import accumulate, combinations_with_replacement, pairwise
from math import comb
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_mfn.checks import as_count, check_state
from torch_mfn.domain import Grid
from torch_mfn.linalg import Jacobian
from torch_mfn.linalg.sparse import take
from torch_mfn.precision import full_precision

from .modulation import ContextEncoding
from .network import LearnedLayer

if TYPE_CHECKING:
    from .edges import Edges

# The cost of a regression grows as the square of its terms, so many variables get a low degree.
_MOST_DEGREE = 4
_MOST_TERMS = 10
# The edges of all samples that are worked on at once, whose temporaries then stay in the cache.
_CHUNK = 2**15


@cache
def _monomials(variables: int, linear: int) -> list[tuple[int, ...]]:
    """Return the factors of each monomial. So many more variables come in linearly alone."""
    degree = _MOST_DEGREE
    while degree > 1 and comb(variables + degree, degree) > _MOST_TERMS:
        degree -= 1
    each = (combinations_with_replacement(range(variables), k) for k in range(degree + 1))
    alone = [(variables + i,) for i in range(linear)]
    return [factors for of_degree in each for factors in of_degree] + alone


@cache
def _derivatives(variables: int, linear: int) -> np.ndarray:
    """Return the matrices that map coefficients to themselves, and to those of each derivative."""
    monomials = _monomials(variables, linear)
    matrices = np.zeros((1 + variables + linear, len(monomials), len(monomials)))
    matrices[0] = np.eye(len(monomials))
    for term, factors in enumerate(monomials):
        for place, variable in enumerate(factors):
            rest = factors[:place] + factors[place + 1 :]
            matrices[1 + variable, term, monomials.index(rest)] += 1
    return matrices


def _evaluate_monomials(variables: Tensor, linear: int, parameters: Tensor) -> Tensor:
    """Return the monomials of `(samples, variables, edges)`, and those times each known number."""
    values: dict[tuple[int, ...], Tensor] = {(): variables.new_ones(()).expand_as(variables[:, 0])}
    each = variables.unbind(1)
    for factors in _monomials(len(each) - linear, linear)[1:]:
        last = each[factors[-1]]
        values[factors] = values[factors[:-1]] * last if len(factors) > 1 else last
    products = [value * number for number in parameters.mT[..., None] for value in values.values()]
    return torch.stack([*values.values(), *products], 1)


class EdgeValues(NamedTuple):
    """What the law is made of, on some edges of one kind. Each is `(samples, ..., edges)`.

    Attributes:
        drop: What K multiplies, for each channel.
        monomials: Those of the edge's variables. They are one site's values, or else the mean,
            the drop and any drop on the opposite edge.
        slopes: The derivative of each variable, if asked for. It is zero beyond its range.
    """

    drop: Tensor
    monomials: Tensor
    slopes: Tensor | None


class QuasilinearLayer(LearnedLayer):
    """The law above, which `surrogate.laws` fits by least squares.

    Edges are sorted by their kind, such as a direction on a grid, and then by their first site.
    Those of the last kinds lead to the ground, where u is zero. They cross a face of a grid, or
    stand for the reaction at a site.

    Args:
        sites: The number of sites.
        channels: The numbers at each, interleaved.
        coupled: The number of edges of each kind that joins two sites.
        grounded: The same for each kind that leads to the ground.
        features: If the medium varies, how many numbers of it each polynomial is multiplied by.
        has_opposites: Whether K also depends on the drop on the other side of the first site.
        context: How many known parameters each sample has. The polynomials are linear in them.
    """

    # The two sites of each edge. A second site is there only for an edge that couples.
    here: Tensor
    there: Tensor
    # For each edge that couples, the opposite one, or -1 at a face.
    opposite: Tensor
    # The medium, `(channels, channels, edges)`, and its features, `(channels, features, edges)`.
    medium: Tensor
    features: Tensor
    # b, `(channels, sites)`.
    offset: Tensor
    # For each channel, the origin and the unit of u, and the usual size of a drop in that unit.
    centre: Tensor
    unit: Tensor
    roughness: Tensor
    # The least and the greatest u, and then those of a drop times its gain.
    limits: Tensor
    # The least and the greatest of each known parameter.
    context_limits: Tensor
    sites: int

    def __init__(
        self,
        sites: int,
        channels: int,
        coupled: Sequence[int],
        grounded: Sequence[int],
        features: int,
        has_opposites: bool,
        context: int,
    ) -> None:
        super().__init__()
        self.sites = as_count("sites", sites, 1)
        self.channels = as_count("channels", channels, 1)
        self.coupled = [as_count("coupled", count) for count in coupled]
        self.grounded = [as_count("grounded", count) for count in grounded]
        self._arguments = {
            "sites": sites,
            "channels": channels,
            "coupled": self.coupled,
            "grounded": self.grounded,
            "features": as_count("features", features),
            "has_opposites": bool(has_opposites),
            "context": as_count("context", context),
        }
        self._encoding = ContextEncoding(context)
        self._takes_context = bool(context)
        edges = sum(coupled) + sum(grounded)
        varying = edges if features else 0
        self.has_opposites = bool(has_opposites)
        couples = [True] * len(coupled) + [False] * len(grounded)
        self.polynomials = (1 + features) * channels * (1 + context)
        self.sizes = [
            self.polynomials * len(_monomials(*self._variables(kind))) for kind in couples
        ]
        self.weight = nn.Parameter(torch.zeros(channels, sum(self.sizes)), requires_grad=False)
        self.register_buffer("here", torch.zeros(edges, dtype=torch.int64))
        self.register_buffer("there", torch.zeros(sum(coupled), dtype=torch.int64))
        self.register_buffer(
            "opposite", torch.zeros(sum(coupled) * has_opposites, dtype=torch.int64)
        )
        self.register_buffer("medium", torch.zeros(channels, channels, varying))
        self.register_buffer("features", torch.zeros(channels, features, varying))
        self.register_buffer("offset", torch.zeros(channels, sites))
        self.register_buffer("limits", torch.zeros(2, 2 * channels, 1))
        self.register_buffer("context_limits", torch.zeros(2, context))
        for name in ("centre", "unit", "roughness"):
            self.register_buffer(name, torch.ones(channels, 1))

    @staticmethod
    def on(edges: "Edges", is_varying: bool, context: int) -> "QuasilinearLayer":
        """Return the law that is zero on these edges, in float64."""
        domain = edges.domain
        features = max(2, domain.channels) * is_varying
        sizes = domain.sites, domain.channels, edges.coupled, edges.grounded
        law = QuasilinearLayer(*sizes, features, edges.is_grid, context).double()
        for name in ("here", "there", "opposite"):
            setattr(law, name, torch.from_numpy(getattr(edges, name)))
        return law

    def _resized(self, old: Grid, new: Grid) -> "QuasilinearLayer":
        from .edges import Edges

        edges = Edges(new)
        if not (edges.is_grid and self.has_opposites) or self.medium.numel():
            raise ValueError(f"This law holds on {old} alone, and cannot be carried to {new}.")
        law = QuasilinearLayer.on(edges, False, self._encoding.scalars).to(self.weight)
        law.weight = self.weight
        law.offset += self.offset.median(1, True).values
        for name in ("centre", "unit", "roughness", "limits", "context_limits"):
            setattr(law, name, getattr(self, name))
        return law

    def _check_loaded(self) -> None:
        ends = torch.cat([self.here, self.there])
        has_ends = ((ends >= 0) & (ends < self.sites)).all()
        has_opposites = ((self.opposite >= -1) & (self.opposite < len(self.there))).all()
        if not (has_ends and has_opposites and self.unit.all()):
            raise ValueError("the edges or the units of a QuasilinearLayer do not fit its sites")

    def _variables(self, is_coupled: bool) -> tuple[int, int]:
        """Return how many variables an edge's polynomials have in full, and how many linearly."""
        channels = self.channels
        return (2 * channels, channels * self.has_opposites) if is_coupled else (channels, 0)

    def degrees(self) -> Tensor:
        """Return the degree of the monomial that each column of the weights belongs to."""
        parts = []
        for kind, size in enumerate(self.sizes):
            monomials = _monomials(*self._variables(kind < len(self.coupled)))
            parts += [len(factors) for factors in monomials] * (size // len(monomials))
        return self.weight.new_tensor(parts)

    def normalised(self, x: Tensor) -> Tensor:
        """Return `(..., n)` vectors as `(samples, channels, sites)` numbers near 1."""
        return (x.reshape(-1, self.sites, self.channels).mT - self.centre) / self.unit

    def normalised_context(self, context: Tensor | None, x: Tensor) -> Tensor:
        """Return the context of the points x as `(samples, context)` numbers from -1 to 1."""
        if not self._takes_context:
            return x.new_empty(x.numel() // x.shape[-1], 0)
        low, high = self.context_limits
        context = self._encoding.checked(context, x, self.sites, "QuasilinearLayer")
        twice = 2 * context.reshape(-1, len(low)).clamp(low, high) - low - high
        return twice / (high - low).where(high > low, 1)

    def kinds(self) -> list[slice]:
        """Return the edges of each kind."""
        return [slice(*ends) for ends in pairwise([0, *accumulate(self.coupled + self.grounded)])]

    def absorb_constants(self) -> None:
        """Move the constant terms of the polynomials into the medium, which changes no value."""
        for edges, weights in zip(self.kinds(), self.weight.split(self.sizes, 1), strict=True):
            polynomials = weights.unflatten(1, (1 + self.features.shape[1], self.channels, -1))
            constants = polynomials[..., 0]
            features = pad(self.features[..., edges], (0, 0, 1, 0), value=1)
            self.medium[..., edges] += constants.mT @ features
            constants.zero_()

    def on_edges(
        self, u: Tensor, parameters: Tensor, edges: Any, is_coupled: bool, slopes: bool = False
    ) -> EdgeValues:
        """Return the parts of the law on these edges, for normalised fields `u`."""
        drop = variables = take(u, self.here[edges])
        limits = self.limits[:, : self.channels]
        gains = [torch.ones_like(self.unit)]
        if is_coupled:
            here = variables
            drop = take(u, self.there[edges]) - here
            gains.append(self.gains(edges))
            parts = [here.add(drop, alpha=0.5), gains[1] * drop]
            limits = self.limits
            if self.has_opposites:
                opposite = self.opposite[edges]
                gains.append(gains[1] * (opposite >= 0))
                parts.append(gains[2] * (take(u, self.there.take(opposite)) - here))
                limits = torch.cat([limits, limits[:, self.channels :]], 1)
            variables = torch.cat(parts, 1)
        within = variables.maximum(limits[0]).minimum(limits[1])
        monomials = _evaluate_monomials(within, self._variables(is_coupled)[1], parameters)
        if not slopes:
            return EdgeValues(drop, monomials, None)
        each = torch.cat(torch.broadcast_tensors(*gains))
        return EdgeValues(drop, monomials, each.where(within == variables, 0))

    def gains(self, edges: Any) -> Tensor:
        """Return what the polynomials multiply the drops on these edges by, to bring them near 1.

        On a mesh, the medium stands for one over an edge's length, which makes that a gradient.
        """
        if self.has_opposites or not self.medium.numel():
            return 1 / self.roughness
        return self.features[:, 0, edges].abs() / self.roughness

    def _chunks(self, samples: int) -> Iterator[tuple[slice, Tensor, bool]]:
        """Yield runs of edges of one kind, with their weights and whether they couple two sites."""
        length = max(_CHUNK // max(samples, 1), 256)
        each = self.weight.split(self.sizes, 1)
        for kind, (edges, weights) in enumerate(zip(self.kinds(), each, strict=True)):
            for start in range(edges.start, edges.stop, length):
                run = slice(start, min(start + length, edges.stop))
                yield run, weights, kind < len(self.coupled)

    def _coefficients(
        self, weights: Tensor, edges: slice, on: EdgeValues, maps: np.ndarray
    ) -> Tensor:
        """Return K and the derivatives in `maps`, `(samples, k, channels, channels, edges)`."""
        channels = self.channels
        weights = weights.reshape(-1, maps.shape[1]) @ weights.new_tensor(maps)
        found = weights.view(-1, on.monomials.shape[1]) @ on.monomials
        found = found.unflatten(1, (len(maps), channels, -1, channels))
        coefficients = found[:, :, :, 0]
        if self.medium.numel():
            for k, feature in enumerate(self.features[..., None, edges].unbind(1), 1):
                coefficients = coefficients.addcmul(feature, found[:, :, :, k])
            coefficients[:, 0] += self.medium[..., edges]
        return coefficients

    def evaluate(self, x: Tensor, context: Tensor | None, slopes: bool) -> tuple[Tensor, Tensor]:
        """Return the value, and if asked the Jacobian's blocks: of the edges, then of the sites."""
        check_state("x", x)
        self._check_input(x)
        u = self.normalised(x).contiguous()
        parameters = self.normalised_context(context, x)
        channels = self.channels
        value = self.offset.repeat(len(u), 1, 1)
        count = len(self.there)
        entries = u.new_zeros(len(u), channels, channels, (count + self.sites) * slopes)
        for edges, weights, is_coupled in self._chunks(len(u)):
            on = self.on_edges(u, parameters, edges, is_coupled, slopes)
            maps = _derivatives(*self._variables(is_coupled))[: None if slopes else 1]
            with full_precision(x):
                coefficients = self._coefficients(weights, edges, on, maps)
            terms = (coefficients * on.drop[:, None, None]).sum(3)
            here = self.here[edges]
            value.scatter_add_(-1, here.expand(*u.shape[:2], -1), terms[:, 0])
            if on.slopes is None:
                continue
            by_variable = (terms[:, 1:] * on.slopes[:, :, None]).transpose(1, 2).split(channels, 2)
            if is_coupled:
                by_mean, by_drop, *by_opposite = by_variable
                by_drop = by_drop + coefficients[:, 0]
                entries[..., edges] += by_mean / 2 + by_drop
                by_here = by_mean / 2 - by_drop - sum(by_opposite)
                for blocks in by_opposite:
                    opposite = self.opposite[edges].clamp(min=0)
                    entries.scatter_add_(-1, opposite.expand(blocks.shape), blocks)
            else:
                by_here = coefficients[:, 0] + by_variable[0]
            entries.scatter_add_(-1, (count + here).expand(by_here.shape), by_here)
        entries = entries.div_(self.unit).flatten(1)
        return value.mT.reshape(x.shape), entries.view(*x.shape[:-1], entries.shape[1])

    def forward(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        return self.evaluate(x, context, False)[0]

    def linearize(self, x: Tensor, context: Tensor | None = None) -> tuple[Tensor, Jacobian]:
        y, entries = self.evaluate(x, context, True)
        return y, self._assembly(entries)

    @cached_property
    def places(self) -> tuple[Tensor, Tensor]:
        """The row and the column of each of the Jacobian's entries, on the host."""
        with torch.inference_mode(False):
            sites = torch.arange(self.sites, device="cpu")
            rows = torch.cat([self.here[: len(self.there)].cpu(), sites]) * self.channels
            columns = torch.cat([self.there.cpu(), sites]) * self.channels
            channel = torch.arange(self.channels, device="cpu")[:, None]
            both = torch.broadcast_tensors(rows + channel[..., None], columns + channel)
            return both[0].flatten(), both[1].flatten()

    @cached_property
    def _assembly(self) -> Callable[[Tensor], Jacobian]:
        """What makes the Jacobian from its entries."""
        # SciPy's sparse matrices take long to import, and few programs need them.
        from torch_mfn.linalg.formats import choose_format

        return self.assembled(choose_format(self.pattern, self.sites * self.channels))

    def assembled(self, structure: Any) -> Callable[[Tensor], Jacobian]:
        """Return the same for a `MatrixFormat` of its pattern."""
        from torch_mfn.layers.compression import ListedEntries

        with torch.inference_mode(False):
            return ListedEntries(structure, *(part.numpy() for part in self.places))

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in super().__getstate__().items() if k not in ("places", "_assembly")}

    @property
    def pattern(self) -> Any:
        """Where the entries of the Jacobian lie, as a sparse matrix."""
        from torch_mfn.sparsity.matrices import of_entries

        rows, columns = (part.numpy() for part in self.places)
        return of_entries(rows, columns, (self.sites * self.channels,) * 2)

    def initial_guess(self, y: Tensor, context: Tensor | None) -> Tensor:
        self._check_input(y)
        return self.centre.flatten().repeat(self.sites).expand(y.shape).clone()

    @property
    def _has_exact_jacobian(self) -> bool:
        return True
