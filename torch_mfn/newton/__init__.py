r"""Naumann's matrix-free Newton method, on a model that knows its Jacobian.

The Jacobian of a chain is the product of those of its layers. So a Newton step is one solve with
each of them, from the last to the first, and the product is never formed:

    >>> from torch_mfn import BandedLayer, Chain
    >>> chain = Chain(BandedLayer(), BandedLayer(), BandedLayer()).double()
    >>> x, y = torch.randn(2, 100, dtype=torch.float64)
    >>> value, jacobian = chain.linearize(x)
    >>> step = y - value
    >>> for band in reversed(jacobian.factors):
    ...     step = band.solve(step)
    >>> torch.allclose(step, newton_step(chain, x, y))
    True

That is all of the method. Read the files in this order.

1. `newton_step.py` takes one such step.
2. `invert.py` checks its arguments into a `Problem`, and `iteration.py` repeats the step: in
   compiled code if it can, and otherwise in `loop.py`.
3. `stopping/` says when a sample is done, and `safeguards/` what to do when a step is too long.
4. `implicit.py` gives the solution its derivatives, and `checkpointing/` keeps to a memory limit.
"""

from .diagnosis import Condition, condition
from .inverse import Inverse
from .invert import invert
from .newton_step import newton_step
from .solution import Branch, ConvergenceError, Solution, Status

__all__ = [
    "Branch",
    "Condition",
    "ConvergenceError",
    "Inverse",
    "Solution",
    "Status",
    "condition",
    "invert",
    "newton_step",
]
