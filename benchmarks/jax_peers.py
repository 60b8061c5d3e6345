"""The peers that run on JAX: all jitted, and with their inputs already on its device."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import lineax
import optimistix
import torch
from jax.lax.linalg import tridiagonal_solve
from torch import Tensor

import torch_mfn as mfn

from .measure import Contenders

jax.config.update("jax_enable_x64", True)


def _arrays(*tensors: Tensor) -> list[Any]:
    return [jnp.asarray(tensor.numpy(force=True)) for tensor in tensors]


def _lapack(below: Any, diagonal: Any, above: Any, b: Any) -> Any:
    return tridiagonal_solve(below, diagonal, above, b[..., None])[..., 0]


def _lineax(below: Any, diagonal: Any, above: Any, b: Any) -> Any:
    operator = lineax.TridiagonalLinearOperator(diagonal, below[1:], above[:-1])
    return lineax.linear_solve(operator, b, lineax.Tridiagonal(), throw=False).value


def tridiagonal(data: Tensor, b: Tensor, dominant: bool) -> Contenders:
    arrays = _arrays(*data.unbind(-2), b)
    contenders = {"JAX": partial(jax.jit(_lapack), *arrays)}
    if dominant:
        contenders["Lineax"] = partial(
            jax.jit(jax.vmap(_lineax) if b.ndim > 1 else _lineax), *arrays
        )
    return contenders


def _coefficients(model: mfn.Chain) -> list[Any]:
    """A, o, W, b and V of each `BandedLayer`, already scaled, which is work that JAX is spared."""
    first: Any = model[0]
    weights = torch.stack([layer.weight for layer in model])[:, None]
    parts = first._coefficients(first._shape, weights)[:, 0].split(first._shape.sections, 1)
    return _arrays(*parts[:2], parts[2].unflatten(1, (-1, 3)), *parts[3:])


def _layer_unrolled(x: Any, coefficients: Any) -> tuple[Any, Any]:
    linear, offset, inner, bias, outer = coefficients
    padded = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(1, 1)])
    window = padded[..., :-2], x, padded[..., 2:]
    y = offset[0] + sum(linear[t] * window[t] for t in range(3))
    band = [jnp.full_like(x, linear[t]) for t in range(3)]
    for h in range(len(bias)):
        z = bias[h] + sum(inner[h, t] * window[t] for t in range(3))
        root = jax.lax.rsqrt(1 + z * z)
        y += outer[h] * z * root
        band = [band[t] + outer[h] * inner[h, t] * root**3 for t in range(3)]
    return y, band


def _layer_by_products(x: Any, coefficients: Any) -> tuple[Any, Any]:
    linear, offset, inner, bias, outer = coefficients
    padded = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(1, 1)])
    window = jnp.stack([padded[..., :-2], x, padded[..., 2:]], -1)
    z = window @ inner.T + bias
    root = jax.lax.rsqrt(1 + z * z)
    band = linear + root**3 @ (outer[:, None] * inner)
    return window @ linear + offset + (z * root) @ outer, list(jnp.moveaxis(band, -1, 0))


def _step(layer: Callable[..., Any], coefficients: Any, x: Any, y: Any) -> Any:
    def back(b: Any, band: Any) -> tuple[Any, None]:
        return _lapack(band[0].at[..., 0].set(0), band[1], band[2].at[..., -1].set(0), b), None

    value, bands = jax.lax.scan(layer, x, coefficients)
    return jax.lax.scan(back, y - value, bands, reverse=True)[0]


def newton_step(model: mfn.Chain, x: Tensor, y: Tensor) -> Contenders:
    """The same algorithm, written in two ways."""
    arguments = _coefficients(model), *_arrays(x, y)
    return {
        f"JAX {layer.__name__}": partial(jax.jit(partial(_step, layer)), *arguments)
        for layer in (_layer_unrolled, _layer_by_products)
    }


def _steps(layer: Callable[..., Any], count: int, coefficients: Any, y: Any) -> Any:
    return jax.lax.fori_loop(0, count, lambda _, x: x + _step(layer, coefficients, x, y), y)


def newton_loop(model: mfn.Chain, y: Tensor, count: int) -> Contenders:
    """So many bare steps from y, with no damping and no test, written in the same two ways."""
    arguments = _coefficients(model), *_arrays(y)
    return {
        f"JAX {layer.__name__}": partial(jax.jit(partial(_steps, layer, count)), *arguments)
        for layer in (_layer_unrolled, _layer_by_products)
    }


def optimistix_newton(model: mfn.Chain, y: Tensor, tolerance: float) -> Callable[[], Any]:
    def residual(x: Any, known: Any) -> Any:
        coefficients, target = known
        return (
            jax.lax.scan(lambda x, c: (_layer_unrolled(x, c)[0], None), x, coefficients)[0] - target
        )

    def solve(coefficients: Any, target: Any) -> Any:
        solver = optimistix.Newton(rtol=tolerance, atol=tolerance)
        return optimistix.root_find(residual, solver, target, (coefficients, target)).value

    return partial(jax.jit(jax.vmap(solve, (None, 0))), _coefficients(model), *_arrays(y))
