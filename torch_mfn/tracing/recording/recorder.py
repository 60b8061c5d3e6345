"""Running a program under torch's dispatcher, which shows each operation after it is decomposed.

This is the mechanism beneath `make_fx`, without the graph of Python objects that makes that slow on
a long loop.
"""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torch_mfn.modes import inverting_by
from torch_mfn.sparsity.matrices import identity
from torch_mfn.tracing.errors import TraceError, current_line, first_line, trace_error, unsupported
from torch_mfn.tracing.tape import CONTEXT, INPUT_DTYPE, Tape

from . import complex_numbers, operations, outside_calls, rewrites
from .builder import Builder
from .operations import aten, tensors_in
from .recording import Recording
from .selections import Selections
from .solves import Solves

_DEPENDS = (
    "The program's course depends on the values of {}, through {}. A trace must hold for every "
    "value, so write the choice with torch.where, and give loops a fixed length."
)
# What reads a tensor's memory behind the dispatcher's back.
_READERS = (Tensor.numpy, Tensor.tolist, Tensor.__array__, Tensor.__dlpack__)
_COPIERS = (torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor)
_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
# Rewrites that nest deeper than this go in a circle.
_DEEPEST = 16
_ADDS = ("index_add", "scatter_add")
# The result of such an operation is no function of its arguments with a fixed shape.
_VARYING = {
    torch.Tag.data_dependent_output,
    torch.Tag.dynamic_output_shape,
    torch.Tag.nondeterministic_seeded,
}


def record(function: Callable[..., Any], x: Tensor, context: Tensor | None) -> tuple[Tape, float]:
    """Run `function` on a copy of the example, and return its tape and `Builder.precision`.

    If it is refused inside an autograd function, it is run again with that one taken whole.
    """
    whole: list[Any] = []
    while True:
        try:
            return _record(function, x, context, whole)
        except TraceError as error:
            new = [k for k in outside_calls.functions_to_blame(error) if k not in whole]
            if not new:
                raise
            whole += new


def _record(
    function: Callable[..., Any], x: Tensor, context: Tensor | None, whole: list[Any]
) -> tuple[Tape, float]:
    with torch.inference_mode(False), torch.no_grad():
        given = [tensor.detach().clone() for tensor in (x, context) if tensor is not None]
        line = first_line(function)
        builder = Builder(given[0], line)
        recorder = Recorder(builder)
        if context is not None:
            builder.leaf(given[1], CONTEXT)
        with ExitStack() as stack:
            for kind in whole:
                stack.enter_context(outside_calls.taken_whole(kind, recorder.recording))
            with (
                inverting_by(outside_calls.inversions(recorder.recording)),
                _Guard(builder),
                recorder,
            ):
                y = function(*given)
        if not isinstance(y, Tensor):
            raise trace_error(line, f"The function returned a {type(y).__name__}, and no tensor.")
        if y.shape != x.shape:
            cause = (
                f"The program is not square: it maps shape {tuple(x.shape)} to {tuple(y.shape)}."
            )
            raise trace_error(line, f"{cause} Return one value for each unknown, in a flat tensor.")
        if y.dtype != x.dtype:
            raise trace_error(
                line, f"The program maps {x.dtype} to {y.dtype}. It must keep the dtype."
            )
        builder.tape.output = builder.operand(y)
        recorder.selections.check_output(builder.tape.output, line)
    return builder.tape, builder.precision


def _is_complex(name: str, *arguments: Any) -> bool:
    """Return whether an operation takes or gives complex values."""
    dtypes = (value.dtype if isinstance(value, Tensor) else value for value in arguments)
    return name in ("_fft_r2c", "complex", "polar") or any(
        isinstance(kind, complex) or (isinstance(kind, torch.dtype) and kind.is_complex)
        for kind in dtypes
    )


class _Guard(TorchFunctionMode):
    """Refuses the calls that take traced values out of torch, which the dispatcher never sees."""

    def __init__(self, builder: Builder) -> None:
        super().__init__()
        self.shadows = builder.shadows

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__ and not isinstance(args[0], torch.nn.Parameter):
            return args[0].detach().clone().requires_grad_(args[0].requires_grad)
        listed = [value for value in args if isinstance(value, list | tuple)]
        read = args if func in _READERS else listed if func in _COPIERS else ()
        if any(map(self.shadows.is_traced, tensors_in(*read))):
            cause = f"{func.__name__} takes values out of torch, where they cannot be followed."
            raise trace_error(
                current_line(), f"{cause} Keep to torch operations, such as torch.stack."
            )
        return func(*args, **(kwargs or {}))


class Recorder(TorchDispatchMode):
    """Sees each operation as it runs, and hands those on traced values to the builder."""

    def __init__(self, builder: Builder) -> None:
        super().__init__()
        self.builder = builder
        self.shadows = builder.shadows
        self.recording = Recording(builder)
        self.selections = Selections(self.recording)
        self.solves = Solves(self.recording)
        # The operations that are being rewritten. The first is the user's.
        self.open: list[Any] = []

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Otherwise torch imports its compiler, which takes longer than most traces."""
        return False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = operations.name_of(func)
        if name in operations.CREATIONS:
            return func(*args, **kwargs)
        tensors = tensors_in(*args, *kwargs.values())
        for tensor in tensors:
            self.builder.notice(tensor)
        # Within a rewrite or inference mode, reshape and its like arrive whole, and may copy.
        if func.is_view and func.has_kernel_for_dispatch_key(_COMPOSITE):
            return self._again(func.decompose, *args, **kwargs)
        if (func.is_view and func != aten.view.dtype) or torch.Tag.inplace_view in func.tags:
            return func(*args, **kwargs)
        if not any(map(self.shadows.is_traced, tensors)):
            return func(*args, **kwargs)
        if name in operations.ESCAPES:
            raise trace_error(
                current_line(), _DEPENDS.format("x, the context or a weight", name.strip("_"))
            )
        self.open.append(func)
        try:
            if func.namespace == "prims" or len(self.open) > _DEEPEST:
                raise NotImplementedError
            return self._record(func, name, args, kwargs)
        except NotImplementedError:
            raise unsupported(current_line(), self.open[0]) from None
        finally:
            self.open.pop()

    def _record(self, func: Any, name: str, args: Any, kwargs: dict[str, Any]) -> Any:
        target = kwargs.get("out", args[0] if func._schema.is_mutable else None)
        pure = operations.out_of_place(func)
        kwargs = {k: v for k, v in kwargs.items() if k != "out"}
        if func.is_view or pure._schema.is_mutable:
            raise NotImplementedError
        if rewrite := self._rewrite(pure, name, args, kwargs):
            result = self._again(rewrite, *args, **kwargs)
        elif isinstance(result := pure(*args, **kwargs), Tensor) and not result.numel():
            return result if target is None else target
        elif (ids := self._ids(pure, name, args, kwargs, result)) is not None:
            self.shadows.write(result, ids)
            if result.dtype != self.builder.dtype and result.is_floating_point():
                self.builder.precision = max(self.builder.precision, torch.finfo(result.dtype).eps)
        elif not self._on_weights_alone(pure, args, kwargs, result):
            result = self._again(rewrites.decomposition(pure), *args, **kwargs)
        if result is NotImplemented:
            raise NotImplementedError
        if target is None:
            return result
        if isinstance(target, torch.nn.Parameter):
            raise trace_error(
                current_line(), "The program changes a weight in place. Work on a clone."
            )
        result = self._again(result.to, target.dtype)
        self.shadows.write(target.resize_(result.shape).copy_(result), self.shadows.read(result))
        return target

    def _again(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        with self:
            return function(*args, **kwargs)

    def _on_weights_alone(self, func: Any, args: Any, kwargs: dict[str, Any], results: Any) -> bool:
        """Record any operation whose arguments do not depend on x, and say whether it is one."""
        direct = [value for value in (*args, *kwargs.values()) if isinstance(value, Tensor)]
        results = list(results) if isinstance(results, tuple) else [results]
        if (
            _VARYING.intersection(func.tags)
            or len(direct) < len(tensors_in(*args, *kwargs.values()))
            or not all(torch.is_tensor(result) and not result.is_complex() for result in results)
            or any(map(self.builder.is_active, direct))
        ):
            return False
        for k, result in enumerate(results):
            function = operations.Picked(str(func), k) if len(results) > 1 else func
            if result.numel():
                ids = self.builder.call(function, args, kwargs, result.numel(), None)
                self.shadows.write(result, ids)
        return True

    def _steered(self, name: str, *args: Any, **kwargs: Any) -> Tensor:
        """Record an operation that moves data by indices which are traced."""
        rule: Any = self.selections.rules.get(name)
        result = rule and rule(*args, **kwargs)
        if result is None:
            raise trace_error(current_line(), _DEPENDS.format("x", f"the indices of {name}"))
        return result

    def _rewrite(self, func: Any, name: str, args: Any, kwargs: Any) -> Callable[..., Any] | None:
        given = tensors_in(*args)
        if _is_complex(name, *given, *args, kwargs.get("dtype")):
            return partial(complex_numbers.rewritten, self.recording, func)
        if given and given[0].is_neg():
            return lambda x, *rest, **options: func(-torch._neg_view(x), *rest, **options)
        if name in ("mm", "mv") and any(tensor.layout != torch.strided for tensor in given):
            return self._sparse_product
        if name == "_sparse_addmm":
            return rewrites.REWRITES["addmm"]
        if name in self.solves.rules:
            return self.solves.rules[name]
        moves = (name in operations.MOVES or name in _ADDS) and name not in operations.ELEMENTWISE
        if moves and self._is_steered(operations.named(func, args, kwargs)):
            return partial(self._steered, name)
        moved = [t for t in given if t.is_floating_point() or self.shadows.is_traced(t)]
        if name in ("cat", "stack", "copy") and len({tensor.dtype for tensor in moved}) > 1:
            if name == "copy":
                return lambda x, source, *_: func(x, source.to(x.dtype))
            dtype = func(*args, **kwargs).dtype
            return lambda parts, *rest: func([part.to(dtype) for part in parts], *rest)
        return rewrites.OVERLOADS.get(func, rewrites.REWRITES.get(name))

    def _is_steered(self, given: dict[str, Any]) -> bool:
        steering = (v for k, v in given.items() if k not in operations.MOVED_ARGUMENTS)
        return any(map(self.shadows.is_traced, tensors_in(*steering)))

    def _sparse_product(self, a: Tensor, b: Tensor) -> Tensor:
        if a.layout == torch.strided:
            return self._sparse_product(b.t(), a.t()).t()
        with self.recording.paused():
            columns = b.reshape(len(b), -1)
            result = (a @ columns).contiguous()
            self.shadows.write(result, self.builder.sparse_product(a, columns))
        return result.view(len(a), *b.shape[1:])

    def _ids(self, func: Any, name: str, args: Any, kwargs: dict[str, Any], result: Any) -> Any:
        """Record the operation and return the ids of its result, or None if it has no rule."""
        builder = self.builder
        given = operations.named(func, args, kwargs)
        if not isinstance(result, Tensor):
            return None
        if result.is_complex() or result.layout != torch.strided:
            raise NotImplementedError
        if name == "_to_copy":
            if result.dtype == args[0].dtype:
                return self.shadows.read(args[0])
            dtype = INPUT_DTYPE if result.dtype == builder.dtype else result.dtype
            return builder.elementwise(operations.cast, (args[0], dtype), {})
        if name in _ADDS or given.get("accumulate"):
            return self._accumulation(name, given)
        if name in operations.MOVES and "reduce" not in given and not self._is_steered(given):
            return builder.move(func, args, kwargs)
        if torch.Tag.pointwise in func.tags or name in operations.ELEMENTWISE:
            return builder.elementwise(func, args, kwargs)
        if name in operations.ALONG_AXES and len(tensors_in(*args)) == 1:
            return builder.along_axes(func, args, kwargs, result.numel())
        if name in ("bucketize", "searchsorted"):
            makers = {int(name == "searchsorted"): (identity, result.numel())}
            return builder.call(func, args, kwargs, result.numel(), makers)
        if name == "bmm":
            return builder.matrix_product(*args)
        return builder.convolution(args, result) if name == "convolution" else None

    def _accumulation(self, name: str, given: dict[str, Any]) -> Any:
        """Reading the places as the operation would write them tells where each term goes."""
        base = given["self"]
        places = torch.arange(base.numel(), device=base.device).view(base.shape)
        if name == "index_add":
            terms = given["source"]
            places = places.index_select(given["dim"], given["index"])
            terms = terms if given["alpha"] == 1 else self._again(terms.mul, given["alpha"])
        elif name == "scatter_add":
            places = places.gather(given["dim"], given["index"])
            terms = given["src"][tuple(map(slice, places.shape))]
        else:
            places = aten.index(places, given["indices"])
            terms = given["values"].expand(places.shape)
        return self.builder.accumulation(base, terms, places.cpu())
