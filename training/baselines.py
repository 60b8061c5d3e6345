"""What else a user could do with the residual, or with the same data.

Each solver here takes one target at a time, and calls `watched` until that raises StopIteration.
"""

import time
from collections.abc import Callable

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

Watched = Callable[[np.ndarray], np.ndarray]
_MEMORY = 20


def hybr(watched: Watched, start: np.ndarray) -> None:
    scipy.optimize.root(watched, start, method="hybr", tol=1e-14)


def krylov(watched: Watched, start: np.ndarray) -> None:
    scipy.optimize.root(watched, start, method="krylov", options={"fatol": 0.0})


def anderson(watched: Watched, start: np.ndarray, inverse: np.ndarray) -> None:
    """Anderson acceleration of the iteration that corrects by a fixed inverse Jacobian."""
    points, steps = [start], [-inverse @ watched(start)]
    while np.isfinite(steps[-1]).all():
        moves, changes = (np.diff(history[-_MEMORY - 1 :], axis=0) for history in (points, steps))
        mix = np.linalg.lstsq(changes.T, steps[-1], rcond=None)[0]
        points.append(points[-1] + steps[-1] - mix @ (moves + changes))
        steps.append(-inverse @ watched(points[-1]))


def mean_inverse_jacobian(dx: Tensor, dy: Tensor) -> np.ndarray:
    """The inverse of the matrix that best maps the probes to their responses."""
    slopes = torch.linalg.lstsq(dx.flatten(0, -2), dy.flatten(0, -2), driver="gelsd").solution
    return torch.linalg.inv(slopes.mT).numpy()


class DenseNetwork(torch.nn.Module):
    """A linear map plus a perceptron with two hidden layers, from (y, context) to x.

    It learns the inverse directly, from the values and the probes. That gives a start, and its
    Jacobian gives an inverse Jacobian for each target.
    """

    def __init__(self, y: Tensor, x: Tensor, width: int = 128) -> None:
        super().__init__()
        self.y_centre, self.y_scale = y.mean(0), y.std(0) + 1e-3 * y.std(0).mean()
        self.x_centre, self.x_scale = x.mean(0), x.std(0).mean()
        sizes = [(y.shape[1], width), (width, width), (width, x.shape[1])]
        self.stack = torch.nn.ModuleList(torch.nn.Linear(*size) for size in sizes)
        self.direct = torch.nn.Linear(y.shape[1], x.shape[1])
        torch.nn.init.zeros_(self.stack[-1].weight)  # type: ignore[arg-type]

    def forward(self, y: Tensor, dy: Tensor) -> tuple[Tensor, Tensor]:
        """The estimate of x, and its change for each of the `(samples, probes, n)` changes in y."""
        y, dy = ((y - self.y_centre) / self.y_scale).float(), (dy / self.y_scale).float()
        value, change = y, dy
        for i, layer in enumerate(self.stack):
            value, change = layer(value), change @ layer.weight.mT  # type: ignore[operator, unused-ignore]
            if i < 2:
                value = value.tanh()
                change = change * (1 - value.square())[:, None]
        value, change = value + self.direct(y), change + dy @ self.direct.weight.mT
        return self.x_centre + self.x_scale * value, self.x_scale * change


def train_dense(x: Tensor, y: Tensor, dx: Tensor, dy: Tensor, seconds: float) -> DenseNetwork:
    """Adam on a cosine schedule from the best linear map, keeping the best on held-out samples."""
    model, held = DenseNetwork(y, x), len(x) // 8
    with torch.no_grad():
        sides = (dy / model.y_scale).flatten(0, 1), (dx / model.x_scale).flatten(0, 1)
        model.direct.weight.copy_(torch.linalg.lstsq(*sides, driver="gelsd").solution.mT)

    def loss(rows: Tensor) -> Tensor:
        value, change = model(y[rows], dy[rows])
        return (value - x[rows]).square().mean().log() + (change - dx[rows]).square().mean().log()

    optimiser = torch.optim.AdamW(model.parameters(), weight_decay=0.05, fused=True)
    best, weights, start = np.inf, model.state_dict(), time.perf_counter()
    while (share := (time.perf_counter() - start) / seconds) < 1:
        optimiser.param_groups[0]["lr"] = 1e-3 * (1 + np.cos(np.pi * share))
        for rows in (held + torch.randperm(len(x) - held)).split(64):
            optimiser.zero_grad()
            loss(rows).backward()
            optimiser.step()
        if (score := loss(torch.arange(held)).item()) < best:
            best, weights = score, {k: v.clone() for k, v in model.state_dict().items()}
    model.load_state_dict(weights)
    return model
