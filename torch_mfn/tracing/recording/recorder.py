"""Running a program under torch's dispatcher, which shows each operation after it is decomposed.

This is the mechanism beneath `make_fx`, without the graph of Python objects that makes that slow on
a long loop.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch_mfn.tracing.errors import current_line, first_line, trace_error, unsupported
from torch_mfn.tracing.tape import CONSTANT, CONTEXT, INPUT_DTYPE, Tape

from . import operations, rewrites
from .builder import Builder
from .operations import aten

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


def record(function: Callable[..., Any], x: Tensor, context: Tensor | None) -> Tape:
    """Run `function` once on a copy of the example, and return its tape."""
    with torch.inference_mode(False), torch.no_grad():
        given = [tensor.detach().clone() for tensor in (x, context) if tensor is not None]
        builder = Builder(given[0], line := first_line(function))
        if context is not None:
            builder.leaf(given[1], CONTEXT)
        with _Guard(builder), _Recorder(builder):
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
    return builder.tape


def _tensors(*values: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor)]


class _Guard(TorchFunctionMode):
    """Refuses the calls that take traced values out of torch, which the dispatcher never sees."""

    def __init__(self, builder: Builder) -> None:
        super().__init__()
        self.shadows = builder.shadows

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        listed = [value for value in args if isinstance(value, list | tuple)]
        read = args if func in _READERS else listed if func in _COPIERS else ()
        if any(map(self.shadows.is_traced, _tensors(read))):
            cause = f"{func.__name__} takes values out of torch, where they cannot be followed."
            raise trace_error(
                current_line(), f"{cause} Keep to torch operations, such as torch.stack."
            )
        return func(*args, **(kwargs or {}))


class _Recorder(TorchDispatchMode):
    """Sees each operation as it runs, and hands those on traced values to the builder."""

    def __init__(self, builder: Builder) -> None:
        super().__init__()
        self.builder, self.shadows = builder, builder.shadows
        # The operations that are being rewritten. The first is the user's.
        self.open: list[Any] = []

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, operations.name_of(func)
        if name in operations.CREATIONS:
            return func(*args, **kwargs)
        tensors = _tensors(args, kwargs)
        for tensor in tensors:
            self._notice(tensor)
        # Within a rewrite or inference mode, reshape and its like arrive whole, and may copy.
        if func.is_view and func.has_kernel_for_dispatch_key(_COMPOSITE):
            return self._again(func.decompose, *args, **kwargs)
        is_view = func.is_view or torch.Tag.inplace_view in func.tags
        if is_view and name not in ("view_as_complex", "view_as_real") and func != aten.view.dtype:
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

    def _notice(self, tensor: Tensor) -> None:
        """A tensor that may be trained is read afresh in every run."""
        if (tensor.requires_grad or isinstance(tensor, torch.nn.Parameter)) and tensor.numel():
            if tensor.layout != torch.strided:
                raise trace_error(current_line(), "A sparse weight is not supported. Detach it.")
            if (self.shadows.read(tensor) == CONSTANT).any():
                self.builder.leaf(tensor, tensor)

    def _record(self, func: Any, name: str, args: Any, kwargs: dict[str, Any]) -> Any:
        target = kwargs.get("out", args[0] if func._schema.is_mutable else None)
        pure = operations.out_of_place(func)
        kwargs = {k: v for k, v in kwargs.items() if k != "out"}
        if func.is_view or pure._schema.is_mutable:
            raise NotImplementedError
        if rewrite := self._rewrite(pure, name, args, kwargs):
            result = self._again(rewrite, *args, **kwargs)
        else:
            result = pure(*args, **kwargs)
            if isinstance(result, Tensor) and not result.numel():
                return result if target is None else target
            if (ids := self._ids(pure, name, args, kwargs, result)) is not None:
                self.shadows.write(result, ids)
            else:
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

    def _rewrite(self, func: Any, name: str, args: Any, kwargs: Any) -> Callable[..., Any] | None:
        given = _tensors(args)
        if name in ("mm", "mv") and any(tensor.layout != torch.strided for tensor in given):
            return self._sparse_product
        if name == "_sparse_addmm":
            return rewrites.REWRITES["addmm"]
        if name == "index_put" and len(args) == 3 and self._is_traced_mask(args[0], args[1]):
            return lambda x, masks, value: torch.where(masks[0], value.reshape(()), x)
        if name in rewrites.SOLVES and self.shadows.is_traced(args[rewrites.SOLVES[name]]):
            raise NotImplementedError
        moved = [t for t in given if t.is_floating_point() or self.shadows.is_traced(t)]
        if name in ("cat", "stack", "copy") and len({tensor.dtype for tensor in moved}) > 1:
            if name == "copy":
                return lambda x, source, *_: func(x, source.to(x.dtype))
            dtype = func(*args, **kwargs).dtype
            return lambda parts, *rest: func([part.to(dtype) for part in parts], *rest)
        return rewrites.OVERLOADS.get(func, rewrites.REWRITES.get(name))

    def _is_traced_mask(self, x: Tensor, indices: Any) -> bool:
        if len(indices) != 1 or not self.shadows.is_traced(indices[0]):
            return False
        return indices[0].dtype == torch.bool and indices[0].shape == x.shape

    def _sparse_product(self, a: Tensor, b: Tensor) -> Tensor:
        if a.layout == torch.strided:
            return self._sparse_product(b.t(), a.t()).t()
        with torch.utils._python_dispatch._disable_current_modes():
            columns = b.reshape(len(b), -1)
            result = (a @ columns).contiguous()
            self.shadows.write(result, self.builder.sparse_product(a, columns))
        return result.view(len(a), *b.shape[1:])

    def _ids(self, func: Any, name: str, args: Any, kwargs: dict[str, Any], result: Any) -> Any:
        """Record the operation and return the ids of its result, or None if it has no rule."""
        builder, given = self.builder, operations.named(func, args, kwargs)
        if not isinstance(result, Tensor):
            return None
        if result.is_complex() or result.layout != torch.strided:
            raise NotImplementedError
        if name == "_to_copy":
            if result.dtype == args[0].dtype:
                return self.shadows.read(args[0])
            dtype = INPUT_DTYPE if result.dtype == builder.dtype else result.dtype
            return builder.elementwise(operations.cast, (args[0], dtype), {})
        steering = [v for k, v in given.items() if k not in operations.MOVED_ARGUMENTS]
        steered = any(map(self.shadows.is_traced, _tensors(steering)))
        adds = name in ("index_add", "scatter_add") or given.get("accumulate")
        if (name in operations.MOVES or adds) and steered and name not in operations.ELEMENTWISE:
            raise trace_error(current_line(), _DEPENDS.format("x", f"the indices of {name}"))
        if adds:
            return self._accumulation(name, given)
        if name in operations.MOVES and not steered and "reduce" not in given:
            return builder.move(func, args, kwargs)
        if torch.Tag.pointwise in func.tags or name in operations.ELEMENTWISE:
            return builder.elementwise(func, args, kwargs)
        if name in operations.ALONG_AXES and len(_tensors(args)) == 1:
            return builder.along_axes(func, args, kwargs, result.numel())
        if name == "bmm":
            return builder.matrix_product(*args)
        return builder.convolution(args, result) if name == "convolution" else None

    def _accumulation(self, name: str, given: dict[str, Any]) -> Any:
        """Reading the places as the operation would write them tells where each term goes."""
        base = given["self"]
        places = torch.arange(base.numel(), device=base.device).view(base.shape)
        if name == "index_add":
            terms, places = given["source"], places.index_select(given["dim"], given["index"])
            terms = terms if given["alpha"] == 1 else self._again(terms.mul, given["alpha"])
        elif name == "scatter_add":
            places = places.gather(given["dim"], given["index"])
            terms = given["src"][tuple(map(slice, places.shape))]
        else:
            places = aten.index(places, given["indices"])
            terms = given["values"].expand(places.shape)
        return self.builder.accumulation(base, terms, places.cpu())
