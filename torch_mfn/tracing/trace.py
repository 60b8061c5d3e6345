"""`trace`, and the chain that it returns.

The rest of this package stands on SciPy's sparse matrices, which take long to import. So it is
imported only when a program is traced.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_mfn.checks import check_state
from torch_mfn.layers import Chain, base
from torch_mfn.layers.differentiation import irregular

from .errors import first_line, trace_error

_STRATEGIES = ("auto", "factorise", "accumulate")


class TracedChain(Chain):
    """What `trace` returns: a chain that can also say how it was planned."""

    _tape: Any = None

    def explain(self) -> str:
        """Return a table of each layer's structure, why any were merged, and what a step costs."""
        from .explanation import explain

        return explain(list(self), self._tape)

    def to_dot(self, stage: str = "recorded") -> str:
        """Return the program's directed acyclic graph of scalars, in the language of Graphviz.

        Args:
            stage: "recorded" for the graph as it is, "layered" after edge splitting, or "uniform"
                once every layer has n vertices. Vertices that only copy another are dashed.
        """
        from .explanation import draw

        if self._tape is None:
            raise ValueError("This is only a part of a traced chain. Draw the whole one.")
        return draw(self._tape, stage)


def trace(
    fn: Callable[..., Tensor], x: Tensor, *, context: Tensor | None = None, strategy: str = "auto"
) -> TracedChain:
    """Turn a torch program into a chain of sparse factors, with a planned Newton step.

    The chain takes batches, and holds for every x of this length. It shares the program's
    parameters. Any other tensor that the program reads is a constant from now on.

    Args:
        fn: Maps one sample `(n,)` to `(n,)`. A module will do. It is called twice.
        x: An example, `(n,)`.
        context: An example of known parameters, `(p,)`, if the call is `fn(x, context)`.
        strategy: "auto" merges factors where a cost model says so, "factorise" merges none, and
            "accumulate" all.

    Returns:
        A chain with the program's values and its exact Jacobian, whose `explain()` shows the plan.

    Raises:
        TraceError: If the program's course depends on the values, it uses an operation that is not
            supported, or it is not square or is singular by its structure.

    Example:
        >>> def smooth(u):
        ...     for _ in range(10):
        ...         u = u + 0.1 * torch.tanh(u.roll(1) - 2 * u + u.roll(-1))
        ...     return u
        >>> model = trace(smooth, torch.zeros(100))
        >>> len(model), model[0]
        (10, TracedLayer(periodic 1/1, colours=4))
    """
    from .assembly import assemble

    if not callable(fn):
        raise TypeError(f"fn is a {type(fn).__name__}, but must be a function of a tensor.")
    check_state("x", x)
    if context is not None and not isinstance(context, Tensor):
        raise TypeError(f"context is a {type(context).__name__}, but must be a tensor (p,).")
    for name, example in (("x", x), ("context", context)):
        if example is not None and example.ndim != 1:
            raise ValueError(
                f"{name} has shape {tuple(example.shape)}, but must be one flat sample. "
                "Take one of a batch, or flatten a grid and reshape it inside the function."
            )
    if strategy not in _STRATEGIES:
        raise ValueError(f"strategy is {strategy!r}. Choose one of {_STRATEGIES}.")
    with torch.inference_mode(False), torch.no_grad():
        layers, tape = assemble(fn, x, context, strategy)
        chain = TracedChain(*layers)
        chain._tape = tape
        _verify(chain, fn, x, context)
    return chain


def _verify(chain: Chain, fn: Callable[..., Tensor], x: Tensor, context: Tensor | None) -> None:
    """Whatever escaped the recording shows as another value at another point."""
    point = x.detach() * (1 - irregular(x) / 100) + irregular(x).flip(0) / 1000 * (x == 0)
    known = [] if context is None else [context.detach().clone()]
    expected, got = fn(point.clone(), *known), base.evaluate(chain, point, context)
    size = expected.nan_to_num(0, 0, 0).abs().max()
    tolerance = float(torch.finfo(x.dtype).eps ** (1 / 3) * size)
    if not torch.allclose(got, expected, 0, tolerance, equal_nan=True):
        raise trace_error(
            first_line(fn),
            "At a second point the program and its trace disagree. It may draw random numbers, "
            "keep a state between calls, compute outside torch, or amplify rounding past all use.",
        )
