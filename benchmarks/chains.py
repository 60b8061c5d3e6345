"""A Newton step, a training step and a whole inversion, on 16 `BandedLayer(hidden=8)`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

import torch_mfn as mfn

from . import jax_peers
from .measure import DEVICE, DTYPES, OURS, duration, figure, table, time_agreeing, tolerance_of

LAYERS, BATCH, N = 16, 256, 256
# The peers that take seconds get this many samples, and their times are scaled up to the batch.
_FEW = 16


def make_chain(layers: int, dtype: torch.dtype) -> mfn.Chain:
    return mfn.Chain(*(mfn.BandedLayer(hidden=8) for _ in range(layers))).to(DEVICE, dtype)


class _PlainTorch(mfn.Layer):
    """A layer that computes in plain torch, but whose bands still get the compiled solver."""

    def __init__(self, layer: Any) -> None:
        super().__init__()
        self.layer = layer

    def linearize(self, x: Tensor) -> tuple[Tensor, mfn.Jacobian]:
        with mfn.use_backend("torch"):
            return self.layer.linearize(x)


def training_step(model: mfn.Chain, x: Tensor, y: Tensor, probe: Tensor) -> list[Tensor]:
    value, jacobian = model.linearize(x)
    error, corrected = jacobian.solve(torch.stack([value - y, probe]))
    loss = (error.square().mean() + 0.1 * (corrected - probe).square().mean()).log()
    return list(torch.autograd.grad(loss, list(model.parameters())))


def _dense_step(model: mfn.Chain, x: Tensor, y: Tensor) -> Tensor:
    jacobian = torch.func.vmap(torch.func.jacfwd(model), chunk_size=2)(x)
    return torch.linalg.solve(jacobian, y - model(x))


def _layer_by_layer(model: mfn.Chain, y: Tensor) -> Tensor:
    layer: Any
    for layer in reversed(model):
        y = mfn.invert(layer, y).x
    return y


def _krylov(model: mfn.Chain, y: Tensor) -> np.ndarray:
    """The whole batch as one system, so that each product uses our compiled forward pass."""

    def residual(x: np.ndarray) -> np.ndarray:
        return (model(torch.from_numpy(x).to(y)) - y).numpy(force=True)

    return scipy.optimize.newton_krylov(residual, y.numpy(force=True), f_tol=1e-9)


def _rows(name: str, dtype: torch.dtype) -> list[list[str]]:
    model, tolerance = make_chain(LAYERS, dtype), tolerance_of(dtype)
    x, y, probe = torch.randn(3, BATCH, N, dtype=dtype, device=DEVICE)
    rows = []

    def add(work: str, peer: str, ours: float, theirs: float) -> None:
        rows.append(
            [work, name, duration(ours), peer, duration(theirs), f"**{figure(theirs / ours)}**"]
        )

    def beside(ours: Callable[[], Tensor], few: Callable[[], Any]) -> tuple[float, float]:
        times = time_agreeing({OURS: lambda: ours()[:_FEW], "peer": few}, 100 * tolerance)
        return times[OURS], times["peer"] * BATCH / _FEW

    with torch.no_grad():
        step = lambda: mfn.newton_step(model, x, y)  # noqa: E731
        times = time_agreeing({OURS: step} | jax_peers.newton_step(model, x, y), tolerance)
        add("`newton_step`", "the same in JAX", times.pop(OURS), min(times.values()))
        dense = beside(step, lambda: _dense_step(model, x[:_FEW], y[:_FEW]))
        add("`newton_step`", "`jacfwd`, dense solve*", *dense)

    plain = mfn.Chain(*map(_PlainTorch, model))
    steps = {m: lambda m=m: training_step(m, x, y, probe) for m in (model, plain)}
    add("training step", "plain-torch layers", *time_agreeing(steps, tolerance).values())
    if dtype != torch.float64:
        return rows

    with torch.no_grad():
        whole = lambda: mfn.invert(model, y).x  # noqa: E731
        peers = {
            "layer by layer": lambda: _layer_by_layer(model, y),
            "SciPy's Newton-Krylov": lambda: _krylov(model, y),
        }
        times = time_agreeing({OURS: whole} | peers, 100 * tolerance)
        for peer in peers:
            add("`invert`", peer, times[OURS], times[peer])
        newton = jax_peers.optimistix_newton(model, y[:_FEW], 1e-8)
        add("`invert`", "Optimistix's Newton*", *beside(whole, newton))
    return rows


def run() -> str:
    rows = [row for name, dtype in DTYPES.items() for row in _rows(name, dtype)]
    return table(["work", "dtype", OURS, "peer", "its time", "speed-up"], rows)
