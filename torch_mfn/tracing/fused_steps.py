"""Consecutive traced layers as one, in generated kernels or with a loop's turns as one batch."""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import groupby
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torch_mfn.checks import check_state
from torch_mfn.kernels import NewtonLoop, backend_for
from torch_mfn.kernels.backends import check_kernels, needs_check
from torch_mfn.layers.base import FusedLayers
from torch_mfn.layers.constant_weights import remembered
from torch_mfn.linalg import Jacobian, Product
from torch_mfn.modes import is_tracked

from .program_layer import ProgramLayer

# Turns of a loop are differentiated together, up to this many numbers of state.
_TOGETHER = 2**16
# The kernels of the last few runs that start with a layer, by the code of their layers.
_KERNELS = WeakKeyDictionary[ProgramLayer, dict[Any, Any]]()
_MOST_KEPT = 8


class FusedSteps(FusedLayers):
    """Uses generated kernels where it can. Autograd, and any back end without them, get tapes."""

    def __init__(self, layers: list[ProgramLayer]) -> None:
        self.layers = layers
        self.distinct = list(dict.fromkeys(layers))

    def _pieces(self, x: Tensor, context: Tensor | None) -> "list[_Compiled | _OnTapes]":
        check_state("x", x)
        weights = [weight for layer in self.distinct for weight in layer._weights()]
        contexts = [context] if isinstance(context, Tensor) else []
        is_suited = all(tensor.dtype == x.dtype for tensor in (*weights, *contexts)) and x.numel()
        if (
            not is_suited
            or is_tracked(x, *weights, *contexts)
            or not backend_for(x).generated_kernels
        ):
            return [_OnTapes(self.layers)]

        def has_code(layer: ProgramLayer) -> bool:
            generated = layer._generated(x.dtype)
            if isinstance(generated, str):
                return False
            return not (backend_for(x).iterate and generated.code.carries)

        def split() -> list[_Compiled | _OnTapes]:
            runs = groupby(self.layers, {one: has_code(one) for one in self.distinct}.get)
            pieces = [_Compiled([*run], x) if fast else _OnTapes([*run]) for fast, run in runs]
            for piece in pieces:
                if isinstance(piece, _Compiled) and piece.is_new and needs_check(x):
                    check_kernels("a traced program", x, partial(piece.beside_tapes, x, context))
            return pieces if backend_for(x).generated_kernels else [_OnTapes(self.layers)]

        return remembered((*self.layers, x.dtype, x.device), split)

    def __call__(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        for piece in self._pieces(x, context):
            x = piece(x, context)
        return x

    def linearize(self, x: Tensor, context: Tensor | None = None) -> tuple[Tensor, Product]:
        factors = []
        for piece in self._pieces(x, context):
            x, more = piece.linearize(x, context)
            factors += more
        return x, Product(factors)

    def stored(self, x: Tensor, context: Tensor | None) -> tuple[Tensor, Tensor]:
        """For one layer on `(samples, n)` points, return its value and its stored numbers."""
        piece = self._pieces(x, context)[0]
        if isinstance(piece, _OnTapes):
            return self.layers[0]._entries(x, context)
        y, stored = piece.kernels.sweep(piece.numbers, piece.rows(x, context)[1], x, True)
        return y, stored.view(len(x), -1)

    def _newton(self, x: Tensor, y: Tensor, context: Tensor | None, loop: NewtonLoop | None) -> Any:
        first, *others = self._pieces(x, context)
        if others or not isinstance(first, _Compiled) or not first.solves:
            return None
        x, contexts = first.rows(x, context)
        iterate = backend_for(x).iterate
        if iterate is None:
            return first.kernels.newton(first.numbers, contexts, x, y, loop)
        return loop and iterate(first.residual_and_step, contexts, x, y, loop)


class _Compiled:
    """Layers that all have generated code, with the present values of their weights."""

    def __init__(self, layers: list[ProgramLayer], like: Tensor) -> None:
        places = {layer: k for k, layer in enumerate(dict.fromkeys(layers))}
        generated: list[Any] = [layer._generated(like.dtype) for layer in places]
        numbers = [
            [torch.from_numpy(own.constants).to(like), *map(torch.flatten, layer._weights(like))]
            for own, layer in zip(generated, places, strict=True)
        ]
        self.layers = layers
        self.numbers = torch.cat([part for own in numbers for part in own])
        self.solves = all(own.code.solve is not None for own in generated)
        self.stored = {k: own.code.stored for own, k in zip(generated, places, strict=True)}
        # One layer checks the arguments for all that take the same sizes.
        sizes = {
            (own.code.context, own.code.n): k for own, k in zip(generated, places, strict=True)
        }
        self.checkers = [sizes[key] for key in sorted(sizes)]
        order = tuple(map(places.get, layers))
        kept = _KERNELS.setdefault(layers[0], {})
        make: Any = backend_for(like).generated_kernels
        key = make, like.device, *(id(own.code) for own in generated), order
        self.is_new = key not in kept
        if self.is_new:
            if len(kept) >= _MOST_KEPT:
                kept.clear()
            counts = [sum(map(len, own)) for own in numbers]
            kept[key] = make([own.code for own in generated], list(order), counts)
        self.kernels = kept[key]

    def rows(self, x: Tensor, context: Tensor | None) -> tuple[Tensor, Tensor | None]:
        return [layer._rows(x, context) for layer in self.checkers][-1]

    def __call__(self, x: Tensor, context: Tensor | None) -> Tensor:
        rows, contexts = self.rows(x, context)
        return self.kernels.sweep(self.numbers, contexts, rows, False)[0].view(x.shape)

    def linearize(self, x: Tensor, context: Tensor | None) -> tuple[Tensor, list[Jacobian]]:
        rows, contexts = self.rows(x, context)
        y, stored = self.kernels.sweep(self.numbers, contexts, rows, True)
        factors = []
        for layer, run in groupby(self.layers):
            shape = torch.Size((len([*run]), *x.shape[:-1], self.stored[layer]))
            factors.append(layer._product(stored[: shape.numel()].view(shape)))
            stored = stored[shape.numel() :]
        return y.view(x.shape), factors

    def residual_and_step(self, context: Tensor | None, x: Tensor, y: Tensor) -> tuple[Tensor, ...]:
        value, factors = self.linearize(x, context)
        return y - value, Product(factors)._solve(y - value, False)[0]

    def beside_tapes(self, x: Tensor, context: Tensor | None) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield the value and a product with the Jacobian for one sample, by both ways."""
        x, context = self.rows(x, context)
        x = x[:1]
        context = None if context is None else context[:1]
        tapes = _OnTapes(self.layers)
        (_, factors), (y, expected) = (one.linearize(x, context) for one in (self, tapes))
        products = [Product(each)._multiply(x, False) for each in (factors, expected)]
        for found, right in ((self(x, context), y), products):
            size = right.abs().nan_to_num(0, 0).max() + torch.finfo(x.dtype).tiny
            yield found / size, right / size


class _OnTapes:
    """Layers that run one torch operation at a time."""

    def __init__(self, layers: list[ProgramLayer]) -> None:
        self.layers = layers

    def __call__(self, x: Tensor, context: Tensor | None) -> Tensor:
        for layer in self.layers:
            x = layer._value(x, context)
        return x

    def linearize(self, x: Tensor, context: Tensor | None) -> tuple[Tensor, list[Jacobian]]:
        most = _TOGETHER // max(1, x.numel())
        turns = Counter(self.layers)
        waiting: dict[ProgramLayer, list[tuple[int, Tensor]]] = {}
        # For each position, the stored numbers of its batch of turns and its row there.
        found: dict[int, tuple[Tensor, int]] = {}
        for position, layer in enumerate(self.layers):
            turns[layer] -= 1
            if most < 4 or not (turns[layer] or layer in waiting):
                x, stored = layer._entries(x, context)
                found[position] = stored[None], 0
                continue
            waiting.setdefault(layer, []).append((position, x))
            x = layer._value(x, context)
            if len(waiting[layer]) == most or not turns[layer]:
                positions, states = zip(*waiting.pop(layer), strict=True)
                stored = layer._entries(torch.stack(states), context)[1]
                found |= {place: (stored, row) for row, place in enumerate(positions)}
        factors = []
        # Consecutive rows of one batch become one stacked product.
        for _, group in groupby(range(len(self.layers)), lambda i: id(found[i][0])):
            first, *rest = group
            stored, row = found[first]
            factors.append(self.layers[first]._product(stored[row:][: 1 + len(rest)]))
        return x, factors
