"""Train each of `fit`'s recipes alone on each map, to see which of them earn their place."""

import argparse
from contextlib import suppress
from functools import partialmethod
from unittest.mock import patch

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mfn.surrogate.training.candidate import Candidate
from torch_mfn.surrogate.training.model_selection import ModelSelection

from . import protocol
from .problems import PROBLEMS, Problem, free_field, random_field

SEED, INPUTS, TARGETS = 7, 256, 16


def lag(push: Tensor) -> Tensor:
    """The history of a state that follows its input slowly."""
    states = [0 * push[:, 0]]
    for now in push.unbind(1):
        states.append(states[-1] + 0.15 * (now - 0.2 * states[-1] - 0.5 * states[-1] ** 3))
    return torch.stack(states[1:], 1)


def insulated(u: Tensor) -> Tensor:
    """Stiff nonlinear diffusion between closed ends."""
    return u + 0.2 * u**3 - 20 * pad((u + u.tanh()).diff(), (1, 1)).diff()


def heat(u: Tensor) -> Tensor:
    """Twelve explicit steps of mild nonlinear diffusion."""
    for _ in range(12):
        line = pad(u, (1, 1))
        conductivity = 0.08 + 0.04 * ((line[..., 1:] + line[..., :-1]) / 2).tanh()
        u = u + (conductivity * line.diff()).diff() + 0.02 * (u - u**3)
    return u


def aquifer(head: Tensor) -> Tensor:
    """The recharge that holds a water table in a soil whose conductivity varies."""
    line = pad(head, (1, 1), value=20.0)
    soil = 1e-4 * (1.5 * torch.linspace(0, 9, head.shape[-1] + 1).double().sin()).exp()
    flow = soil * (line[..., 1:] + line[..., :-1]) / 2 * line.diff()
    return 1e-7 * (head - 18) - flow.diff() / 25


def kernel(u: Tensor) -> Tensor:
    """A cubic, plus an integral term that reaches far."""
    sites = torch.arange(u.shape[-1]).double()
    return u + 0.3 * u**3 + u.tanh() @ (0.08 * torch.exp(-0.15 * (sites[:, None] - sites).abs()))


def _walks(count: int, n: int, generator: torch.Generator) -> Tensor:
    return (0.2 * torch.randn(count, n, generator=generator).double().cumsum(-1)).tanh()


MAPS = PROBLEMS | {
    "lag": Problem(lag, _walks),
    "insulated": Problem(insulated, lambda *size: 0.8 * free_field(*size)),
    "heat": Problem(heat, lambda *size: 0.7 * random_field(*size)),
    "aquifer": Problem(aquifer, lambda *size: 20 + 5 * random_field(*size).tanh()),
    "kernel": Problem(kernel, lambda *size: 0.7 * random_field(*size)),
}


def _train_each(selection: ModelSelection, candidates: list[Candidate], name: str) -> None:
    """Give the whole budget to each candidate in turn, in place of choosing among them."""
    goal = protocol.targets(MAPS[name], TARGETS, SEED)
    for candidate in candidates:
        selection.budget.resume(0, 0.0)
        candidate = selection._train(candidate, selection.first, 0.15)
        candidate = selection._train(candidate, selection.later, 1.0)
        model = candidate.units.forward_map(candidate.model)
        median = protocol.solve_with_surrogate(MAPS[name], model, goal).median
        print(f"{name:12}{candidate.name:32}loss {candidate.score:5.2f}, median {median:g}")
    raise StopIteration


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(MAPS), help=f"some of {', '.join(MAPS)}")
    parser.add_argument("--seconds", type=float, default=14, help="for each recipe")
    options = parser.parse_args()
    torch.set_num_threads(1)
    for name in options.names:
        run = partialmethod(_train_each, name=name)
        with patch.object(ModelSelection, "run", run), suppress(StopIteration):
            protocol.train(MAPS[name], options.seconds, SEED, INPUTS, progress=False)


if __name__ == "__main__":
    main()
