r"""The steps that fit a law by linear least squares, in which each row of a secant is an equation.

For a residual F = f that is one regression, as in operator inference (Peherstorfer and Willcox,
2016). For a time stepper, x is integrated forwards and F(x) backwards, to meet half way. The gap
between the two is regressed on the law's terms there, until it shrinks no more. From f = 0 the
first such step fits the implicit midpoint rule.

The medium has a few unknowns in each row. They are eliminated row by row, by variable projection
(Golub and Pereyra, 1973), which leaves a small system for the weights that all rows share.
"""

import math

import torch
from torch import Tensor

from torch_mfn.layers.flow import Flow
from torch_mfn.layers.learned import QuasilinearLayer

from .evaluations import Evaluations

# The fastest rate times the length of a time step, at which a step errs by about 1%.
_COURANT = 1.2
# The time steps of a flow, at most. Each adds to the cost of every solve.
_MOST_STEPS = 16
# The numbers in the design matrix of one block of rows.
_BLOCK = 2**21
# The ridge on the constant terms of a time stepper, beside the misfit squared.
_RIDGE = 1e-3
# The same for a residual.
_RESIDUAL_RIDGE = 1e-6
# It grows by this factor with each degree. So the low ones are fitted first, and a high one comes
# in only as the misfit falls. Without that, the first steps of a time stepper go astray.
_GRADING = 100.0
# The damping of Levenberg and Marquardt for a time stepper, beside the misfit.
_DAMPING = 1e-2
# From this error on, beside the size of its secant, an equation counts less and less.
_OUTLIER = 0.5


class Regression:
    """The equations of a law on some evaluations, as its present weights leave them.

    Args:
        law: It is changed in place.
        data: The evaluations.
        steps: The time steps, which are even, or 0 if F is the law itself.
        rows: The sites whose equations count.

    Attributes:
        errors: What the law misses of each secant, beside its size, `(secants, channels, sites)`.
        site_errors: The size of those at each site, and `misfit` the same over all the rows.
    """

    def __init__(self, law: QuasilinearLayer, data: Evaluations, steps: int, rows: Tensor) -> None:
        self.law = law
        self.data = data
        self.steps = steps
        self.rows = rows
        self.context = law.normalised_context(data.context, data.x)
        self.anchors = data.anchors
        changes = self._field(data.across(data.y))
        units = law.unit if steps else _root_mean_square(changes.transpose(0, 1))[:, 0]
        self.scales = 1 / _root_mean_square(changes / units)
        if steps:
            # Half way, a secant is as long as the geometric mean of its two ends.
            lengths = _root_mean_square(self._field(data.across(data.x)) / units)
            self.scales = (self.scales / lengths).sqrt()
        self.row_units = (1 / units).expand(-1, law.sites)
        if not steps:
            # A few stiff rows, as at a mesh's shortest edges, must not be all that counts.
            responses = (self.scales * changes).square().mean(0).sqrt()
            usual = responses.median(1, True).values.maximum(1e-3 * responses.amax(1, True))
            self.row_units = 1 / responses.maximum(usual).clamp(min=1e-300)
        self.evaluate()

    @property
    def damping(self) -> float:
        """A residual is linear in all that is fitted, so its steps need none."""
        return _DAMPING * min(self.misfit, 1) if self.steps else 0.0

    def _field(self, values: Tensor) -> Tensor:
        return values.unflatten(1, (-1, self.law.channels)).mT

    def evaluate(self) -> None:
        """Find what the law misses, and the states at which its terms are to make up for that."""
        x, y, context = self.data[:3]
        if self.steps:
            flow = Flow(self.law, self.steps)
            x = flow.advanced(x, context, self.steps // 2)
            y = flow.advanced(y, context, -self.steps // 2)
        self.middle = (x + y) / 2 if self.steps else x
        self.rates = self.law(self.middle[self.anchors], context[self.anchors])
        self.states = self.law.normalised(self.middle).contiguous()
        self.gaps = y - (x if self.steps else self.law(x, context))
        errors = self._field(self.data.across(self.gaps)) * self.scales * self.row_units
        squares = errors.square().mean(1, True)
        if self.steps:
            # A secant is as lost as the state that it starts from.
            lost = (self._field(self.gaps) * self.row_units).square().mean(1, True)
            squares += lost[self.data.pairs[0]] / 10
        # A few rows that the integration has lost must not steer the fit, so weigh as Cauchy does.
        squares = squares.nan_to_num(1e30).clamp(max=1e30) / _OUTLIER**2
        trust = (1 + squares).rsqrt()
        self.weights = trust * self.scales * self.row_units
        self.errors = (trust * errors).nan_to_num(0, 0, 0)
        self.site_errors = _OUTLIER * squares.log1p().mean((0, 1)).sqrt()
        self.misfit = float(self.site_errors[self.rows].square().mean().sqrt())
        if not self.states.isfinite().all():
            self.misfit = math.inf

    def fit_offset(self) -> None:
        """After any other step, make the values right on average and the time steps short."""
        law = self.law
        anchors = self.middle[self.anchors], self.data.context[self.anchors]
        rates, entries = law.evaluate(*anchors, self.steps > 0)
        step = self._field(self.gaps[self.anchors] - (rates - self.rates)).median(0).values
        law.offset += step.clamp(-law.unit, law.unit) if self.steps else step
        if not self.steps:
            return
        # Gershgorin's circles bound the rates. A few outliers need not be integrated well.
        rows, columns = law.places
        units = law.unit.flatten()
        sizes = entries.abs() * (units[columns % law.channels] / units[rows % law.channels])
        radii = torch.zeros_like(rates).index_add_(1, rows, sizes).flatten().nan_to_num(0, 0)
        fastest = float(radii.kthvalue(math.ceil(0.999 * len(radii))).values)
        self.steps = min(2 * max(math.ceil(fastest / _COURANT / 2), 1), _MOST_STEPS)

    def fit_weights(self) -> None:
        """Take a step in the shared weights, and then in any medium of these rows."""
        law = self.law
        is_varying = law.medium.numel() > 0
        before = law(self.middle, self.data.context) if is_varying else None
        for channel, weights in enumerate(law.weight):
            gram = weights.new_zeros(len(weights), len(weights))
            side = torch.zeros_like(weights)
            squares = torch.zeros_like(weights)
            for rows in self._blocks(len(weights)):
                design = unexplained = self._shared_design(rows, channel)
                if is_varying:
                    local = self._local_design(rows, channel)[0]
                    unexplained = design - local @ (self._pseudo_inverse(local) @ design)
                gram.addmm_(unexplained.flatten(0, 1).mT, design.flatten(0, 1))
                side += self.errors[:, channel, rows].mT.flatten() @ unexplained.flatten(0, 1)
                squares += design.square().sum((0, 1))
            ridge = self._ridge(squares)
            gram.diagonal().mul_(1 + self.damping).add_(ridge)
            weights += torch.linalg.solve_ex(gram, side - ridge * weights).result
        if before is not None:
            change = law(self.middle, self.data.context) - before
            self.errors -= self.weights * self._field(self.data.across(change))
            self.fit_medium()

    def _ridge(self, squares: Tensor) -> Tensor:
        """Return that of each weight, from the sums of the squares in its column of the design."""
        law = self.law
        ridge = (_RIDGE if self.steps else _RESIDUAL_RIDGE) * min(self.misfit, 1) ** 2
        graded = (ridge * _GRADING ** law.degrees()).clamp(min=1e-14)
        # Each kind is measured by its own constant terms, as the faces have but few equations.
        sizes = [part.view(law.polynomials, -1)[:, 0].amax() for part in squares.split(law.sizes)]
        return graded * (torch.stack(sizes).repeat_interleave(torch.tensor(law.sizes)) + 1e-300)

    def fit_medium(self) -> None:
        """Take a step in the medium of each row."""
        law = self.law
        own = law.medium[..., -law.sites :]
        for channel in range(law.channels):
            for rows in self._blocks(16):
                design, edges, places = self._local_design(rows, channel)
                errors = self.errors[:, channel, rows].mT[..., None]
                step = (self._pseudo_inverse(design) @ errors)[..., 0]
                law.medium[channel, channel, edges] += step[places]
                own[channel, :, rows] += step[:, : law.channels].mT

    def _blocks(self, columns: int) -> tuple[Tensor, ...]:
        edges = max(self.law.coupled) / self.law.sites + 1
        return self.rows.split(max(1, int(_BLOCK / (columns * len(self.states) * edges))))

    def _edges_of(self, rows: Tensor, kind: slice) -> tuple[Tensor, Tensor]:
        """Return the edges of a kind that start at these rows, and the place of each one's row."""
        # The rows ascend, and so do the first sites of a kind's edges.
        here = self.law.here[kind]
        edges = torch.arange(*torch.searchsorted(here, torch.stack([rows[0], rows[-1] + 1])))
        places = torch.searchsorted(rows, here[edges])
        is_chosen = rows[places] == here[edges]
        return edges[is_chosen] + kind.start, places[is_chosen]

    def _shared_design(self, rows: Tensor, channel: int) -> Tensor:
        """Return how each weight changes each equation, `(rows, secants, weights)`."""
        law = self.law
        parts = []
        for k, kind in enumerate(law.kinds()):
            edges, places = self._edges_of(rows, kind)
            on = law.on_edges(self.states, self.context, edges, k < len(law.coupled))
            terms = (on.drop[:, :, None] * on.monomials[:, None]).flatten(1, 2)
            terms = self.data.across(terms).permute(2, 0, 1).contiguous()
            features = law.features[channel, :, edges] if law.medium.numel() else ()
            for part in (terms, *(terms * feature[:, None, None] for feature in features)):
                parts.append(part.new_zeros(len(rows), *part.shape[1:]).index_add_(0, places, part))
        return torch.cat(parts, 2).mul_(self.weights[:, channel, rows].mT[..., None])

    def _local_design(
        self, rows: Tensor, channel: int
    ) -> tuple[Tensor, Tensor, tuple[Tensor, Tensor]]:
        """Return the same for the medium, with its edges and the row and the column of each.

        A row has an unknown for each channel of its site, and one for each edge in its own channel.
        """
        law = self.law
        each = (self._edges_of(rows, kind) for kind in law.kinds()[: len(law.coupled)])
        edges, places = map(torch.cat, zip(*each, strict=True))
        places, order = places.sort(stable=True)
        edges = edges[order]
        columns = law.channels + torch.arange(len(edges)) - torch.searchsorted(places, places)
        width = law.channels + int(places.bincount(minlength=1).max())
        design = self.states.new_zeros(len(rows), len(self.errors), width)
        design[..., : law.channels] = self.data.across(self.states[..., rows]).permute(2, 0, 1)
        own = self.states[:, channel]
        drops = own[:, law.there[edges]] - own[:, law.here[edges]]
        design[places, :, columns] = self.data.across(drops).mT
        design *= self.weights[:, channel, rows].mT[..., None]
        return design, edges, (places, columns)

    def _pseudo_inverse(self, design: Tensor) -> Tensor:
        """Return that of each row's matrix, damped as far as the law is still in doubt."""
        gram = design.mT @ design
        diagonal = gram.diagonal(0, 1, 2)
        diagonal += max(self.damping, 1e-13) * diagonal.amax(1, True) + 1e-300
        return torch.linalg.solve_ex(gram, design.mT).result


def _root_mean_square(values: Tensor) -> Tensor:
    """Return that over the last two axes, or infinity in place of zero."""
    sizes = values.square().mean((-2, -1), True).sqrt()
    return sizes.where(sizes > 0, math.inf)
