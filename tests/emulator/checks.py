"""What the emulator checks. `python -m tests.emulator.checks` runs all of it, in both precisions.

With `--quick` it runs each kernel once, as the tests do. It prints a line of JSON for each check,
and exits with 1 if any has failed.
"""

import argparse
import json
import random
import re
import sys
from functools import partial

import torch
import triton
from torch.nn.functional import pad

import torch_mfn as mfn
from benchmarks.workloads import WORKLOADS
from torch_mfn.kernels.cuda import self_checks

from .card import emulated

_QUICK = ("tridiagonal, long", "traced newton_step")


def compare(run, capability=80, edit=None):
    """Return how far the emulated result is from the CPU's, and what the card has seen."""
    expected = run()
    with emulated(capability) as card:
        card.edit = edit or card.edit
        found = run()
    error = float((found - expected).abs().max() / expected.abs().max())
    return error <= 3e3 * torch.finfo(found.dtype).eps, card


def first_use(work, dtype):
    """Run what a real card is given before its first use."""
    with emulated() as card, torch.no_grad():
        for found, expected in getattr(self_checks, work)(torch.empty(0, dtype=dtype)):
            torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)
    return True, card


def two_programs(dtype):
    """Each must get a kernel of its own, and divide as eager torch does."""
    u = torch.arange(1, 200, dtype=dtype) * 0.7
    functions = [lambda u: u + u.tanh(), lambda u: u + (u / torch.full_like(u, 0.7)).floor()]
    models = [mfn.trace(function, u) for function in functions]
    with emulated() as card, torch.no_grad():
        found = [model(u) for model in models]
    return torch.allclose(found[0], functions[0](u)) and torch.equal(
        found[1], functions[1](u)
    ), card


def without_barriers(dtype):
    """This check passes if the emulator finds the races of a kernel that was broken on purpose."""
    work = WORKLOADS["traced forward"](1, dtype, "cpu")
    _, card = compare(work.run, edit=partial(re.sub, r"bar(rier)?\.sync[^;]*;", ""))
    is_caught = any("across warps" in fault[1] for fault in card.faults)
    card.faults.clear()
    return is_caught, card


def random_band(seed, dtype):
    choose = random.Random(seed).choice
    lower, upper = choose([0, 1, 1, 2, 5]), choose([0, 1, 1, 3])
    n = choose([1, 2, 31, 33, 130, 1030])
    data = torch.randn(2, 2, lower + upper + 1, n, dtype=dtype)
    data[..., lower, :] += 5 + 3 * (lower + upper)
    product = mfn.Product.stacked(mfn.Band(data, lower, upper, periodic=choose([False, True])))
    matrix = choose([product, product.mT])
    return compare(partial(matrix.solve, torch.randn(choose([1, 3]), 2, n, dtype=dtype)))


def random_chain(seed, dtype):
    choose = random.Random(seed).choice
    channels, periodic = choose([1, 2]), choose([False, True])
    options = {"hidden": choose([1, 3, 8]), "channels": channels, "periodic": periodic}
    model = mfn.Chain(*(mfn.BandedLayer(choose([1, 2]), **options) for _ in range(2))).to(dtype)
    x, y = torch.randn(2, 2, channels * choose([5, 33, 300]), dtype=dtype)

    def step_and_gradient():
        value, jacobian = model.linearize(x)
        step = jacobian.solve(value - y)
        grads = torch.autograd.grad(step.square().mean(), [*model.parameters()])
        return torch.cat([part.detach().flatten() for part in (step, *grads)])

    return compare(step_and_gradient)


def random_program(seed, dtype):
    choose = random.Random(seed).choice
    function, shift = choose([torch.sin, torch.exp, torch.erf, torch.abs]), choose([1, 2])

    def program(u):
        for _ in range(2):
            u = u + 0.1 * function(pad(u, (shift, 0))[:-shift]) + 0.1 * u.roll(-1) / (2 + u * u)
        return u

    x, y = torch.randn(2, 2, choose([7, 65, 300]), dtype=dtype)
    model = mfn.trace(program, x[0], strategy="factorise")
    return compare(partial(mfn.newton_step, model, x, y))


def checks(dtype, is_quick):
    """Yield the name and the function of each check."""
    for work in ("bands", "networks", "sparse"):
        yield f"first use of {work}", partial(first_use, work, dtype)
    yield "two programs", partial(two_programs, dtype)
    yield "without barriers", partial(without_barriers, dtype)
    for k, name in enumerate(_QUICK if is_quick else WORKLOADS):
        yield name, partial(compare, WORKLOADS[name](2, dtype, "cpu").run, (80, 90)[k % 2])
    for seed in range(0 if is_quick else 4):
        for check in (random_band, random_chain, random_program):
            yield f"{check.__name__} {seed}", partial(check, seed, dtype)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    torch.manual_seed(0)
    has_failed = False
    for dtype in (torch.float32,) if options.quick else (torch.float32, torch.float64):
        for name, check in checks(dtype, options.quick):
            passed, card = check()
            record = {"triton": triton.__version__, "check": name, "dtype": str(dtype)}
            record |= {"passed": passed, "faults": [*card.faults], "kernels": [*{*card.kernels}]}
            print(json.dumps(record), flush=True)
            has_failed |= not passed or bool(card.faults)
    return has_failed


if __name__ == "__main__":
    sys.exit(main())
