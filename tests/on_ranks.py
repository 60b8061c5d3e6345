"""A program that test_distributed.py runs alone, and under torchrun."""

import os
import sys

import torch
from helpers import randn, smooth

import torch_mfn as mfn
from torch_mfn import cli


def work(distributed):
    torch.manual_seed(0)
    x, context, seen = randn(41, 8), randn(41, 1), []

    def residual(x, context):
        seen.append(len(x))
        return smooth(x) + context * x.tanh() / 4

    shared = {"context": context, "distributed": distributed}
    model = mfn.fit(x, residual, steps=30, progress=False, **shared)
    sampled, y = sum(seen), residual(x, context)
    seen.clear()
    solution = mfn.root(residual, y, model, **shared)
    return {
        "values": model(x, context).detach(),
        "inverse": mfn.invert(model, y, **shared).x.detach(),
        "lone": mfn.invert(model, y[0], context=context[0], distributed=distributed).x.detach(),
        "root": solution.x,
        "evaluations": solution.evaluations,
        "calls": torch.tensor([sampled, sum(seen)]),
    }


def message(function):
    try:
        function()
    except Exception as error:
        return str(error)


if __name__ == "__main__":
    rank, layer = int(os.environ["RANK"]), mfn.FunctionLayer(smooth, 1, 2)
    found = work(True)
    y = randn(4, 8)
    found["unlike"] = message(lambda: mfn.invert(layer, y + rank, distributed=True))
    found["raised"] = message(
        lambda: mfn.root(lambda x: smooth(x) * (1 // (1 - rank)), y, layer, distributed=True)
    )
    os.chdir(sys.argv[1])
    found["code"] = cli.main(["fit", "x.npy", "helpers:smooth", "--steps=20", "-o", "model"])
    torch.save(found, f"{rank}.pt")
