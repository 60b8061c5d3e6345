"""Turning one operation on tensors into nodes of a tape."""

import math
from collections.abc import Callable
from typing import Any
from weakref import WeakSet

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torch_mfn.sparsity.matrices import of_entries
from torch_mfn.tracing.errors import current_line, trace_error
from torch_mfn.tracing.tape import (
    CONSTANT,
    ArrayPool,
    Node,
    Operand,
    Operation,
    Slot,
    Tape,
    ids_of,
    nodes_in,
)

from . import dependence, operations
from .operations import aten
from .shadows import Shadows

# A constant matrix with at most this fraction of nonzeros is multiplied entry by entry.
_SPARSE_FRACTION = 0.02
# The id of each scalar of a result, or the number of the node whose scalars they all are.
Ids = np.ndarray | int
# For each operand that may be active, a function that makes its pattern and the arguments of that.
# None says that every result may depend on every element.
Makers = dict[int, tuple[Any, ...]] | None


class Builder:
    """Appends nodes to a tape. Each method records an operation, and returns its result's ids.

    Attributes:
        shadows: The id of each number in the running program's tensors.
        precision: The relative error with which the tape can be expected to repeat the program.
    """

    def __init__(self, x: Tensor, line: str) -> None:
        self.tape = Tape(len(x), line, ArrayPool())
        self.shadows = Shadows()
        self.dtype = x.dtype
        self.shadows.write(x, 0)
        self.precision = torch.finfo(x.dtype).eps
        self.weights = WeakSet[torch.UntypedStorage]()
        # One object for each pattern, step and view of a node, which later turns of a loop reuse.
        self.patterns: dict[Any, csr_array] = {}
        self.steps: dict[Any, Operation] = {}
        self.views: dict[Any, np.ndarray] = {}

    def leaf(self, tensor: Tensor, source: Any) -> None:
        """Record a weight or the context, which is read afresh in every run."""
        self.weights.add(tensor.untyped_storage())
        self.shadows.write(tensor, self.tape.append(Node(tensor.numel(), False, "", source)))

    def notice(self, tensor: Tensor) -> None:
        """Make a leaf of a tensor that may be trained, unless the program has computed it."""
        if (tensor.requires_grad or isinstance(tensor, torch.nn.Parameter)) and tensor.numel():
            if tensor.layout != torch.strided or tensor.is_complex():
                raise trace_error(
                    current_line(), "A sparse or complex weight is not supported. Detach it."
                )
            is_new = self.shadows.of_storage(tensor) is None
            is_other_part = not is_new and tensor.untyped_storage() in self.weights
            if is_new or (is_other_part and self.shadows.read(tensor).min() == CONSTANT):
                self.leaf(tensor, tensor)

    def operand(self, tensor: Tensor) -> Operand:
        """Return the operand that reads this tensor's scalars."""
        node = self.shadows.of_storage(tensor)
        if not isinstance(node, int):
            ids = self.shadows.read(tensor).reshape(-1)
            return self.tape.operand(ids, lambda: tensor.numpy(force=True).reshape(-1))
        size = self.tape.nodes[node].size
        view = (tensor.shape, tensor.stride(), tensor.storage_offset())
        if view not in self.views:
            index = torch.arange(size, device="cpu").as_strided(*view)
            self.views[view] = self.tape.pool.intern(index.reshape(-1).numpy())
        return Operand((node,), (0, size), self.views[view], None)

    def is_active(self, tensor: Tensor) -> bool:
        """Return whether any number of the tensor depends on x."""
        nodes = nodes_in(self.shadows.read(tensor).reshape(-1))
        return any(self.tape.nodes[k].active for k in nodes if k >= 0)

    def allow_for_solves(self) -> None:
        """Note that the tape will solve otherwise than the program, and so round otherwise."""
        self.precision = max(self.precision, torch.finfo(self.dtype).eps ** (1 / 3) / 1000)

    def _pattern(self, maker: Callable[..., csr_array], *arguments: Any) -> csr_array | None:
        """Return one object for each pattern, so that a loop's bodies are seen to be alike.

        None stands for one that is too large to form.
        """
        interned = [self.tape.pool.intern(a) if isinstance(a, np.ndarray) else a for a in arguments]
        key = maker, *(id(a) if isinstance(a, np.ndarray) else a for a in interned)
        if key not in self.patterns:
            try:
                pattern = maker(*interned)
            except dependence.TooManyEntries:
                return None
            pattern.eliminate_zeros()
            self.patterns[key] = pattern
        return self.patterns[key]

    def mask(self, tensor: Tensor) -> np.ndarray:
        """Return where it can be nonzero. Only a constant's zeros are structure."""
        return (self.shadows.read(tensor) != CONSTANT) | (tensor != 0).numpy(force=True)

    def _operation(
        self, function: Any, arguments: Any, keywords: dict[str, Any], shape: Any = None
    ) -> tuple[Operation, list[Tensor]]:
        """With a `shape`, the operands are broadcast to it and will be passed flat."""
        tensors: list[Tensor] = []

        def slot(value: Any) -> Any:
            if not isinstance(value, Tensor):
                return value
            tensors.append(value if shape in (None, value.shape) else value.expand(shape))
            return Slot(len(tensors) - 1, tuple(value.shape) if shape is None else None)

        given = tuple(map(slot, arguments)), tuple((k, slot(v)) for k, v in keywords.items())
        return self.steps.setdefault((function, repr(given)), Operation(function, *given)), tensors

    def _append(self, size: int, step: Operation, operands: list[Operand], patterns: Any) -> int:
        active = any(map(self.tape.is_active, operands))
        return self.tape.append(Node(size, active, current_line(), step, tuple(operands), patterns))

    def elementwise(self, function: Any, arguments: Any, keywords: dict[str, Any]) -> Ids:
        """Record an elementwise operation. A product with a constant zero is a constant."""
        given = [value for value in (*arguments, *keywords.values()) if isinstance(value, Tensor)]
        alike = all(tensor.shape == given[0].shape for tensor in given)
        shape = (given if alike else torch.broadcast_tensors(*given))[0].shape
        step, tensors = self._operation(function, arguments, keywords, shape)
        operands = [self.operand(tensor) for tensor in tensors]
        size = math.prod(shape)
        node = self._append(size, step, operands, None)
        if all(operand.constants is None for operand in operands):
            return node
        ids = ids_of(node, np.arange(size))
        fixed = [operand.index >= operand.starts[-1] for operand in operands]
        ids[np.logical_and.reduce(fixed)] = CONSTANT
        if function is aten.mul.Tensor and len(tensors) == 2:
            for constant, operand, other in zip(fixed, operands, tensors[::-1], strict=True):
                if constant.any():
                    finite = other.isfinite().numpy(force=True).reshape(-1)
                    ids[constant & (operand.values(1) == 0) & finite] = CONSTANT
        return ids if ids.min() == CONSTANT else node

    def _mixing(
        self,
        size: int,
        step: Operation,
        operands: list[Operand],
        makers: Makers,
    ) -> np.ndarray:
        patterns: list[csr_array | None] = [None] * len(operands)
        varies = np.zeros(size, bool)
        for i, operand in enumerate(operands):
            if makers is not None and self.tape.is_active(operand):
                if i not in makers:
                    raise NotImplementedError
                patterns[i] = pattern = self._pattern(*makers[i])
                is_traced = operand.index < operand.starts[-1]
                varies |= True if pattern is None else pattern @ is_traced
            elif operand.sources:
                varies[:] = True
        node = self._append(size, step, operands, tuple(patterns))
        return np.where(varies, ids_of(node, np.arange(size)), CONSTANT)

    def call(
        self, function: Any, arguments: Any, keywords: dict[str, Any], size: int, makers: Makers
    ) -> np.ndarray:
        """Record any operation."""
        step, tensors = self._operation(function, arguments, keywords)
        return self._mixing(size, step, [self.operand(tensor) for tensor in tensors], makers)

    def along_axes(
        self, operation: Any, arguments: Any, keywords: dict[str, Any], size: int
    ) -> np.ndarray:
        """Record a reduction, a scan or a softmax."""
        shape = tuple(arguments[0].shape)
        axes = operations.axes_of(operation, arguments, keywords, len(shape))
        kind = operations.ALONG_AXES[operations.name_of(operation)]
        maker = dependence.along, shape, axes, kind
        return self.call(operation, arguments, keywords, size, {0: maker})

    def matrix_product(self, a: Tensor, b: Tensor) -> np.ndarray:
        """Record the product of `(batch, rows, columns)` factors."""
        masks = self.mask(a), self.mask(b)
        for i, (matrix, other) in enumerate([(a, b), (b.mT, a.mT)]):
            is_one_constant = len(a) == 1 and not self.shadows.is_traced(matrix)
            if is_one_constant and masks[i].mean() <= _SPARSE_FRACTION:
                ids = self.sparse_product(matrix[0].to_sparse(), other[0])
                return ids.reshape(matrix.shape[1], -1).T.reshape(-1) if i else ids
        makers = {
            0: (dependence.product, masks[1], a.shape[1], True),
            1: (dependence.product, masks[0], b.shape[2], False),
        }
        size = len(a) * a.shape[1] * b.shape[2]
        return self.call(operations.matrix_product, (a, b), {}, size, makers)

    def sparse_product(self, matrix: Tensor, dense: Tensor) -> np.ndarray:
        """Record the product of a constant sparse matrix and a dense one, entry by entry."""
        entries = matrix.to_sparse_coo().coalesce()
        width = dense.shape[1]
        rows, columns = entries.indices()
        values = entries.values()
        taken = dense[columns]
        self.shadows.write(taken, self.shadows.read(dense)[columns.cpu().numpy()])
        terms = values[:, None] * taken
        self.shadows.write(terms, self.elementwise(aten.mul.Tensor, (values[:, None], taken), {}))
        places = rows.cpu()[:, None] * width + torch.arange(width, device="cpu")
        return self._sum(self.operand(terms), places.reshape(-1), len(matrix) * width)

    def accumulation(self, base: Tensor, terms: Tensor, places: Tensor) -> np.ndarray:
        """Record `base` with each of the terms added at its flat place."""
        both = torch.cat([base.reshape(-1), terms.reshape(-1)])
        self.shadows.write(
            both, np.concatenate([self.shadows.read(t).reshape(-1) for t in (base, terms)])
        )
        rows = torch.cat([torch.arange(base.numel(), device="cpu"), places.reshape(-1)])
        return self._sum(self.operand(both), rows, base.numel())

    def _sum(self, terms: Operand, rows: Tensor, size: int) -> np.ndarray:
        step = Operation(operations.sum_into, (Slot(0), Slot(1, (len(rows),)), size))
        maker = of_entries, rows.numpy(), np.arange(len(rows)), (size, len(rows))
        return self._mixing(size, step, [terms, self.operand(rows)], {0: maker})

    def convolution(self, arguments: Any, result: Tensor) -> np.ndarray:
        """Record a convolution, whose pattern leaves out the zeros of a constant weight."""
        x, weight, _, stride, padding, dilation, transposed, _, groups = arguments
        sizes = [tuple(part * (x.ndim - 2))[: x.ndim - 2] for part in (stride, padding, dilation)]
        shapes = [tuple(x.shape), tuple(result.shape)][:: -1 if transposed else 1]
        maker = _transposed_convolution if transposed else dependence.convolution
        makers = {0: (maker, self.mask(weight), *shapes, *sizes, groups)}
        return self.call(aten.convolution.default, arguments, {}, result.numel(), makers)

    def move(self, operation: Any, arguments: Any, keywords: dict[str, Any]) -> np.ndarray:
        """The operation itself moves the ids. Adding 1 makes CONSTANT the zero of its padding."""

        def shadow(value: Any) -> Any:
            if isinstance(value, list | tuple):
                return [*map(shadow, value)]
            return torch.from_numpy(self.shadows.read(value)) + 1 if torch.is_tensor(value) else 0

        def plain(value: Any) -> Any:
            if isinstance(value, list | tuple):
                return [*map(plain, value)]
            return value.cpu() if isinstance(value, Tensor) else value

        given = {
            name: (shadow if name in operations.MOVED_ARGUMENTS else plain)(value)
            for name, value in operations.named(operation, arguments, keywords).items()
        }
        schema = operation._schema.arguments
        ordered = [given.pop(argument.name) for argument in schema if not argument.kwarg_only]
        return (operation(*ordered, **given) - 1).numpy()


def _transposed_convolution(*arguments: Any) -> csr_array:
    return csr_array(dependence.convolution(*arguments).T)
