"""A learned layer with any sparse Jacobian, for meshes, networks and stiff stencils."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_mfn.checks import as_count, check_state
from torch_mfn.domain import Domain, Grid
from torch_mfn.layers import base
from torch_mfn.layers.base import Footprint, Layer
from torch_mfn.linalg import Jacobian
from torch_mfn.linalg.sparse import add_at, take
from torch_mfn.modes import on_values
from torch_mfn.precision import full_precision

from .edge_network import edge_law, initial_weights
from .modulation import ContextEncoding
from .network import LearnedLayer

# The tensors that have a row for each entry of the Jacobian, and for each unknown.
_BY_ENTRY = ("slopes", "couplings", "gains", "features")
_BY_UNKNOWN = ("point", "value", "centre", "unit", "spread", "limit", "sinks")
# The numbers that describe an entry, beside the channels of its two ends.
_FEATURES = 7


class GraphLayer(LearnedLayer):
    r"""A frozen Jacobian A, plus a nonlinear law along its edges that all of them share.

    .. math:: y_i = F_i(m) + \sum_j A_{ij} (x_j - m_j) + \sum_j A_{ij} \, \tilde h(x_i, x_j)
        + \tilde g(x_i) + p_i(x)

    Here h is a small network of an edge's two ends, and g one of a node. A tilde takes away the
    value and the slope at m. So the layer starts as the linear model, and agrees with it at m
    whatever its weights. A carries the geometry and the materials, and the networks only the law.
    The polynomial p has coefficients for each row. It is zero unless `fit` finds that it helps.

    The Jacobian has the pattern of A, and comes in closed form. Unlike a `BandedLayer`, this layer
    is no bijection by construction.

    Args:
        matrix: A, as a square tensor, array or SciPy matrix. A `Grid` or a `Graph` stands for the
            identity plus its Laplacian, with all channels of neighbours coupled.
        point: m, which is zero by default.
        value: F(m), which is zero by default.
        inputs: Typical inputs, `(samples, n)`, from which the networks take their units. By default
            they are taken to be of size 1.
        hidden: The width of the networks, which is rounded up to an even one. Zero leaves them out.
        channels: The numbers at each node, interleaved.
        context: How many known parameters each sample has. They come as `context`, `(..., p)`.
        context_fields: How many more it has for each node. These come first, interleaved.

    Example:
        >>> from torch_mfn import Graph
        >>> layer = GraphLayer(Graph.from_edges([[0, 1], [1, 2]]))
        >>> layer.linearize(torch.zeros(3))[1].to_dense().detach()
        tensor([[ 2., -1.,  0.],
                [-1.,  3., -1.],
                [ 0., -1.,  2.]])
    """

    # Entry e lies in row `rows[e]` and column `columns[e]`. The first n are the rows' pivots.
    rows: Tensor
    columns: Tensor
    # For each entry: A, the weight of its edge, and what `edge_law` is told of it.
    slopes: Tensor
    couplings: Tensor
    gains: Tensor
    features: Tensor
    asymmetry: Tensor
    # For each row, F(m) and the weights of two edges to the ground, which make up g.
    value: Tensor
    sinks: Tensor
    # For each unknown: m, the networks' origin and unit, and the polynomial's unit and range.
    point: Tensor
    centre: Tensor
    unit: Tensor
    spread: Tensor
    limit: Tensor
    # The three entries whose unknowns each term multiplies, where one past the last stands for 1.
    monomials: Tensor
    coefficients: Tensor
    # The context at which A and F(m) hold, as the networks read it.
    context_point: Tensor

    def __init__(
        self,
        matrix: Any,
        point: Tensor | None = None,
        value: Tensor | None = None,
        *,
        inputs: Tensor | None = None,
        hidden: int = 12,
        channels: int = 1,
        context: int = 0,
        context_fields: int = 0,
    ) -> None:
        # SciPy's sparse matrices take long to import, and few programs need them.
        from .graph_tensors import describe

        is_domain = isinstance(matrix, Domain)
        channels = matrix.channels if is_domain else as_count("channels", channels, 1)
        given = next((t for t in (point, value, inputs) if t is not None), torch.empty(0))
        tensors = describe(matrix, point, value, inputs, channels)
        sizes = len(tensors["point"]) // channels, len(tensors["rows"]), 0
        self._allocate(*sizes, hidden, channels, context, context_fields)
        self.load_state_dict(self.state_dict() | tensors, assign=True)
        self.to(given.device, given.dtype)

    def _allocate(
        self,
        sites: int,
        entries: int,
        terms: int,
        hidden: int,
        channels: int,
        context: int,
        context_fields: int,
    ) -> None:
        super().__init__()
        counts = {"sites": sites, "entries": entries, "terms": terms, "hidden": hidden}
        counts |= {"channels": channels, "context": context, "context_fields": context_fields}
        self._arguments = {name: as_count(name, count) for name, count in counts.items()}
        self.sites = sites
        self.channels = channels
        n = sites * channels
        self._encoding = ContextEncoding(context, context_fields)
        self._takes_context = bool(hidden and (context or context_fields))
        features = _FEATURES + 2 * channels
        parameters = 2 * context_fields + context
        each = [initial_weights(hidden, features + parameters) for _ in range(3)]
        self.weight = nn.Parameter(torch.stack(each), requires_grad=hidden > 0)
        shapes: dict[str, Any] = dict.fromkeys(_BY_UNKNOWN, n) | dict.fromkeys(_BY_ENTRY, entries)
        shapes |= {"sinks": (n, 2), "gains": (entries, 2), "features": (entries, features)}
        shapes |= {
            "asymmetry": 1,
            "coefficients": terms,
            "context_point": (sites, context_fields + context),
        }
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape))
        shapes = {"rows": entries, "columns": entries, "monomials": (3, terms)}
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.int64))
        self._strength = 1.0
        self._cache = dict[Any, Any]()

    @classmethod
    def _blank(cls, **arguments: Any) -> "GraphLayer":
        layer = cls.__new__(cls)
        layer._allocate(**arguments)
        return layer

    def _load_from_state_dict(self, *arguments: Any, **keywords: Any) -> None:
        super()._load_from_state_dict(*arguments, **keywords)
        self._cache = {}

    def _check_loaded(self) -> None:
        from .graph_tensors import checked_pattern

        checked_pattern(self)

    def _with(self, **tensors: Tensor) -> "GraphLayer":
        """Return a layer with these tensors in place of its own, which shares all the others."""
        other = copy.copy(self)
        other._buffers = self._buffers | tensors
        other._cache = {} if "rows" in tensors else {"entries": self._assembly}
        other.sites = len(other.point) // self.channels
        sizes = {"sites": other.sites, "entries": len(other.rows), "terms": len(other.coefficients)}
        other._arguments = self._arguments | sizes
        return other

    @property
    def _assembly(self) -> Callable[[Tensor], Jacobian]:
        """What makes the Jacobian from its entries. It is made once."""
        if "entries" not in self._cache:
            from .graph_tensors import assemble

            with torch.inference_mode(False):
                self._cache["entries"] = on_values(lambda _: assemble(self), self.rows)
        return self._cache["entries"]

    def forward(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        return self._evaluate(x, context)[0]

    def linearize(self, x: Tensor, context: Tensor | None = None) -> tuple[Tensor, Jacobian]:
        y, entries = self._evaluate(x, context)
        return y, self._assembly(entries)

    def _evaluate(self, x: Tensor, context: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the value and the Jacobian's entries, which an affine layer's samples share."""
        check_state("x", x)
        self._check_input(x)
        terms = self.slopes * take(x - self.point, self.columns)
        entries = self.slopes
        parts = [self._polynomial(x)] if len(self.coefficients) else []
        if self.weight.numel():
            with full_precision(x):
                parts.append(self._networks(x, context))
        for more, slopes in parts:
            terms = terms.add(more, alpha=self._strength)
            entries = entries.add(slopes, alpha=self._strength)
        return self.value + add_at(terms, self.rows, x.shape[-1]), entries

    def _polynomial(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return its terms and its slopes, by entry. It is level beyond the range of its data."""
        t = (x - self.point) / self.spread
        count = len(self.rows)
        inside = take((t.abs() < self.limit) / self.spread, self.columns)
        t = pad(take(t.clamp(-self.limit, self.limit), self.columns), (0, 1), value=1)
        p, q, r = self.monomials
        c = self.coefficients
        a = take(t, p)
        b = take(t, q)
        d = c * take(t, r)
        slopes = add_at(b * d, p, count + 1) + add_at(a * d, q, count + 1)
        slopes = slopes + add_at(c * a * b, r, count + 1)
        return add_at(a * b * d, p, count), inside * slopes[..., :-1]

    def _networks(self, x: Tensor, context: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the terms and the slopes of h and g, by entry."""
        n = x.shape[-1]
        rows = self.rows
        # The first sample is m itself, whose value and slopes are taken away.
        u = (torch.cat([self.point[None], x.reshape(-1, n)]) - self.centre) / self.unit
        pivots = self.columns[:n]
        unit = self.unit[self.columns]
        first = take(u, pivots)
        features = self._features(x, context)

        def remainder(
            weights: Tensor, u: Tensor, v: Tensor, weight: Tensor, part: slice, asymmetry: Any
        ) -> list[Tensor]:
            law = edge_law(weights, u, v, self.gains[part], features[:, part], asymmetry)
            (h_m, h), (by_u_m, by_u), (by_v_m, by_v), (u_m, u), (v_m, v) = (
                value.split([1, len(u) - 1]) for value in (*law, u, v)
            )
            h = h - h_m - by_u_m * (u - u_m) - by_v_m * (v - v_m)
            # An entry of A is the weight of its edge times the law's slope at m.
            scale = weight * (by_v_m.square() + 0.01).rsqrt()
            return [scale * value for value in (h, by_u - by_u_m, by_v - by_v_m)]

        ends = take(first, rows[n:]), take(u, self.columns[n:])
        weight = self.couplings[n:] * unit[n:]
        h, by_u, by_v = remainder(self.weight[0], *ends, weight, slice(n, None), self.asymmetry)
        g = torch.zeros_like(first[1:])
        slope = add_at(by_u, rows[n:], n)
        for weights, sink in zip(self.weight[1:], self.sinks.unbind(1), strict=True):
            more, by_u, _ = remainder(weights, first, torch.zeros_like(first), sink, slice(n), 1)
            g = g + more
            slope = slope + by_u
        shape = (*x.shape[:-1], len(rows))
        return torch.cat([g, h], -1).view(shape), (torch.cat([slope, by_v], -1) / unit).view(shape)

    def _features(self, x: Tensor, context: Tensor | None) -> Tensor:
        """Return the features of each entry, followed by the context at its two ends."""
        if not self._takes_context:
            return self.features[None]
        context = self._encoding.checked(context, x, len(self.context_point), "GraphLayer")
        parameters = self._encoding.normalised(context.reshape(-1, context.shape[-1]))
        parameters = torch.cat(
            [self.context_point[None], parameters.expand(-1, len(self.context_point), -1)]
        )
        here = parameters[:, self.columns[self.rows] // self.channels]
        there = parameters[:, self.columns // self.channels, : self._encoding.fields]
        return torch.cat([self.features.expand(len(parameters), -1, -1), here, there], -1)

    def initial_guess(self, y: Tensor, context: Tensor | None) -> Tensor:
        # From m, the first step goes towards the linear model's answer, but is damped.
        self._check_input(y)
        return self.point.expand(y.shape).clone()

    def homotopy(self, t: float) -> Layer | None:
        """Scale all that is not linear by `t`."""
        if self._is_affine or not self._has_exact_jacobian:
            return None
        other = self._with()
        other._strength = t
        return other

    @property
    def _has_exact_jacobian(self) -> bool:
        return not (base.overrides(self, GraphLayer) or base.has_hooks(self))

    @property
    def _is_affine(self) -> bool:
        return self._has_exact_jacobian and not (self.weight.numel() or len(self.coefficients))

    def _typical_size(self, like: Tensor) -> Tensor:
        self._check_input(like)
        return self.spread

    def _footprint(self, like: Tensor) -> Footprint:
        numbers = len(self.rows) * (24 + 10 * self.weight.shape[-1]) + 8 * len(self.coefficients)
        return Footprint(temporaries=24 + numbers // like.shape[-1], temporaries_per_diagonal=2)

    def _resized(self, old: Grid, new: Grid) -> Layer:
        from .graph_tensors import tiled

        key = new, self.slopes.dtype, self.slopes.device
        if self._cache.get("resized", [None])[0] != key:
            with torch.inference_mode(False):
                unknowns, entries, tensors = tiled(self, old, new)
                tensors |= {name: getattr(self, name)[unknowns] for name in _BY_UNKNOWN}
                tensors |= {name: getattr(self, name)[entries] for name in _BY_ENTRY}
                self._cache["resized"] = key, self._with(**tensors)
        return self._cache["resized"][1]
