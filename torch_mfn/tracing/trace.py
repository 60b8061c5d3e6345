"""`trace`, and the chain that it returns.

The rest of this package stands on SciPy's sparse matrices, which take long to import. So it is
imported only when a program is traced.
"""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_mfn.checks import check_state
from torch_mfn.layers import Chain

_KEY = re.compile(r"\d+\.programs\.\d+\.weights\.\d+")
_STRATEGIES = ("auto", "factorise", "accumulate")


class TracedChain(Chain):
    """What `trace` returns: a chain that can also say how it was planned."""

    _tape: Any = None
    _dtype = torch.float64
    _agreement: Any = None
    _agreed_layers: Any = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy has weights of its own, so the user's function no longer describes it."""
        return super().__getstate__() | {"_agreement": None, "_agreed_layers": None}

    def _confirmation(self) -> Callable[[Tensor, Tensor | None], None] | None:
        return self._agreement.confirm if self._agreed_layers == self._layers else None

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:
        """The keys tell which factors were merged, and another release may have merged others."""
        given = {key: _KEY.fullmatch(key[len(prefix) :]) for key in state if key.startswith(prefix)}
        own = self.state_dict(prefix=prefix, keep_vars=True)
        weights = [weight for key, weight in own.items() if _KEY.fullmatch(key[len(prefix) :])]
        if len(given) == len(weights) and given.keys() != own.keys() and all(given.values()):
            order = sorted(given, key=lambda key: [*map(int, re.findall(r"\d+", key))])
            values = dict(zip(weights, map(state.pop, order), strict=True))
            state.update({key: values[weight] for key, weight in own.items() if weight in values})
        super()._load_from_state_dict(state, prefix, *rest)

    def explain(self) -> str:
        """Return a table of each layer's structure, why any were merged, and what a step costs."""
        from .explanation import explain

        return explain(list(self), self._tape, self._dtype)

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
        fn: Maps one sample `(n,)` to `(n,)`. A module will do. It is called six times, and
            again if a solve ends far from the points at which it has been compared with the chain.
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
    from .agreement import Agreement
    from .assembly import assemble, run_tapes
    from .recording.recorder import record

    if not callable(fn):
        raise TypeError(f"fn is a {type(fn).__name__}, but must be a function of a tensor.")
    check_state("x", x)
    if context is not None and not isinstance(context, Tensor):
        raise TypeError(f"context is a {type(context).__name__}, but must be a tensor (p,).")
    if context is not None and context.is_complex():
        raise TypeError(
            "context is complex. Give its real and imaginary parts as separate numbers."
        )
    for name, example in (("x", x), ("context", context)):
        if example is not None and example.ndim != 1:
            raise ValueError(
                f"{name} has shape {tuple(example.shape)}, but must be one flat sample. "
                "Take one of a batch, or flatten a grid and reshape it inside the function."
            )
    if strategy not in _STRATEGIES:
        raise ValueError(f"strategy is {strategy!r}. Choose one of {_STRATEGIES}.")
    with torch.inference_mode(False), torch.no_grad():
        tape, precision = record(fn, x, context)
        layers = assemble(tape, x, context, strategy)
        chain = TracedChain(*layers)
        chain._tape = tape
        chain._dtype = x.dtype
        chain._agreement = Agreement(fn, partial(run_tapes, layers), precision, x, context)
        chain._agreed_layers = layers
    return chain
