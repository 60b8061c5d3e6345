"""Calls that the dispatcher cannot see into: custom autograd functions, and our own `invert`."""

import inspect
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_mfn.layers import Layer
from torch_mfn.newton.invert import invert
from torch_mfn.newton.solution import Solution
from torch_mfn.tracing.errors import TraceError, current_line, trace_error

from .operations import OnBatches, tensors_in
from .recording import Recording


class CustomFunction(NamedTuple):
    """One result of an autograd function, which is given one sample at a time."""

    kind: Any
    position: int

    def __call__(self, *arguments: Any) -> Tensor:
        return tensors_in(self.kind.apply(*arguments))[self.position]


class Inversion(OnBatches, nn.Module):
    """Maps y, a start and a context to the solution of `model(x) = y`. The last two may be None.

    Attributes:
        shapes: Those of the three in the program.
    """

    __name__ = "invert"

    def __init__(self, model: Layer, shapes: list[Any], options: dict[str, Any]) -> None:
        super().__init__()
        self.model = model
        self.shapes = shapes
        self.options = options

    def shaped(self, *operands: Tensor | None) -> list[Any]:
        """Return the operands in their shapes, after one axis for the samples."""
        given = [operand for operand in operands if operand is not None]
        count = max(map(len, given))
        ndim = max(len(shape or ()) for shape in self.shapes)
        sample = len(self.model._for_samples(given[0].new_empty(self.shapes[0]))[1])
        ranks = ndim, ndim, ndim - sample + 1
        return [
            None
            if v is None
            else v.expand(count, -1).reshape(count, *[1] * (k - len(shape)), *shape)
            for v, shape, k in zip(operands, self.shapes, ranks, strict=True)
        ]

    def __call__(self, *operands: Tensor | None) -> Tensor:
        y, start, context = self.shaped(*operands)
        solution = invert(self.model, y, start, context=context, check=False, **self.options)
        solved = solution.converged.reshape(len(y), -1).all(1, True)
        return solution.x.flatten(1).where(solved, torch.nan)


def functions_to_blame(error: TraceError) -> list[Any]:
    """Return the autograd functions with the outermost `forward` in which a program was refused.

    From torch 2.14 on, `apply` has no frame of its own that could name the one class.
    """
    owners = dict[Any, list[Any]]()
    kinds = torch.autograd.Function.__subclasses__()
    while kinds:
        kind = kinds.pop()
        kinds += kind.__subclasses__()
        owners.setdefault(getattr(inspect.unwrap(kind.forward), "__code__", None), []).append(kind)
    codes = (frame.f_code for frame, _ in traceback.walk_tb(error.__traceback__))
    return next((owners[code] for code in codes if code in owners), [])


@contextmanager
def taken_whole(kind: Any, recording: Recording) -> Iterator[None]:
    """Within this block, each call of the autograd function is one node for each result."""
    own = vars(kind).get("forward")
    forward = kind.forward
    takes_context = kind.setup_context is torch.autograd.Function.setup_context

    def recorded(*given: Any) -> Any:
        if not recording.is_recording():
            return forward(*given)
        arguments = given[takes_context:]
        for tensor in tensors_in(*arguments):
            recording.builder.notice(tensor)
        with recording.paused():
            results = forward(*given)
            copies = [result.clone() for result in tensors_in(results)]
            for k, result in enumerate(copies):
                ids = recording.builder.call(
                    CustomFunction(kind, k), arguments, {}, result.numel(), None
                )
                recording.builder.shadows.write(result, ids)
        return copies[0] if isinstance(results, Tensor) else tuple(copies)

    kind.forward = staticmethod(recorded)
    try:
        yield
    finally:
        if own is None:
            del kind.forward
        else:
            kind.forward = own


def inversions(recording: Recording) -> Callable[..., Solution]:
    """Return what stands in for `invert` while a program is recorded."""
    known: dict[Any, Inversion] = {}

    def recorded(model: Layer, y: Tensor, x0: Any, context: Any, **options: Any) -> Solution:
        for tensor in tensors_in(y, x0, context):
            recording.builder.notice(tensor)
        with recording.paused():
            given: list[Any] = [None if v is None else v.detach().clone() for v in (y, x0, context)]
            solution = invert(model, given[0], given[1], context=given[2], **options)
        _check_closure(recording, model, solution.x, given[2])
        options.pop("check", None)
        shapes = [None if v is None else tuple(v.shape) for v in given]
        key = model, repr((shapes, options)), *map(id, tensors_in(*options.values()))
        function = known.setdefault(key, Inversion(model, shapes, options))
        recording.builder.allow_for_solves()
        with recording.paused():
            recording.builder.call(function, (y, x0, context), {}, solution.x.numel(), None)
            # It is a node even if its arguments are constants, as the model may be trained.
            recording.builder.shadows.write(solution.x, len(recording.builder.tape.nodes) - 1)
        return solution

    return recorded


def _check_closure(recording: Recording, model: Layer, x: Tensor, context: Tensor | None) -> None:
    """Refuse a model that reads the program's values other than through its arguments."""
    try:
        value = model(x.clone(), **({"context": context} if model._takes_context else {}))
    except TraceError:
        return
    if recording.builder.is_active(value):
        raise trace_error(
            current_line(),
            "The model that is inverted here closes over values that depend on x. "
            "Put them in the target, or pass them as its context.",
        )
