"""Compile the Triton kernels for cards that need not be present, and read what they use.

`python -m benchmarks.registers 80 90` prints a line for each kernel that each workload launches.
"""

import argparse
import json
import re
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import torch
import triton
from triton.backends.compiler import GPUTarget

import torch_mfn as mfn
from torch_mfn.kernels import backends
from torch_mfn.kernels.cuda import launching

from .workloads import WORKLOADS

_TYPES = {torch.float32: "*fp32", torch.float64: "*fp64", torch.int64: "*i64"}
_READER = Path(triton.__file__).parent / "backends" / "nvidia" / "bin" / "cuobjdump"


class _NoValues(Exception):
    """What a solver does next depends on values that no kernel has computed."""


def _report(function, warps, arguments, constants, card):
    """Return the registers of a thread, and the bytes of its stack, to which it would spill."""
    kinds = [_TYPES[one.dtype] if torch.is_tensor(one) else "i32" for one in arguments]
    signature = dict(zip(function.arg_names, kinds, strict=False))
    source = triton.compiler.ASTSource(
        function, signature | dict.fromkeys(constants, "constexpr"), constants
    )
    options = {"num_warps": warps, **launching.OPTIONS}
    binary = triton.compile(source, GPUTarget("cuda", card, 32), options).asm["cubin"]
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "kernel.cubin")).write_bytes(binary)
        text = subprocess.check_output([_READER, "--dump-resource-usage", path], text=True)
    return [int(re.search(rf"{field}:(\d+)", text)[1]) for field in ("REG", "STACK")]


def compile_workload(name, dtype, cards):
    """Return the workload's kernels, each with its card, warps, registers and spilled bytes."""
    rows, seen = [], set()

    def launch(function, blocks, warps, *arguments, **constants):
        # Nothing runs, and zeros keep the code around the kernels on its usual path.
        arguments[0].zero_()
        if (key := (function, *constants.values())) not in seen:
            seen.add(key)
            for card in cards:
                found = _report(function, warps, arguments, constants, card)
                rows.append([function.__name__, card, blocks * warps, *found])
        if function.__name__ == "measure_steps":
            raise _NoValues

    work = WORKLOADS[name](256, dtype, "cpu")
    anywhere = {"triton": (backends.BACKENDS["triton"][0], None)}
    with patch.dict(backends.BACKENDS, anywhere), patch.object(launching, "launch", launch):  # noqa: SIM117
        with mfn.use_backend("triton"), suppress(_NoValues):
            work.run()
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cards", nargs="+", type=int)
    parser.add_argument("--dtypes", nargs="+", default=["float32", "float64"])
    parser.add_argument("--only", nargs="+", default=list(WORKLOADS))
    options = parser.parse_args()
    for name in options.only:
        for dtype in options.dtypes:
            for row in compile_workload(name, getattr(torch, dtype), options.cards):
                print(json.dumps([name, dtype, *row]), flush=True)
