"""Launching on the emulator, in place of a card."""

import ctypes
import hashlib
import re
import subprocess
import tempfile
from collections import Counter
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import torch
import triton
from triton.backends.compiler import GPUTarget

import torch_mfn as mfn
from torch_mfn.kernels import backends
from torch_mfn.kernels.cuda import launching

from .translation import Translation

_HERE = Path(__file__).parent
_BUILT = tempfile.TemporaryDirectory()
_READER = Path(triton.__file__).parent / "backends" / "nvidia" / "bin" / "cuobjdump"
_MOST_SHARED = 48 * 1024
_Report = ctypes.CFUNCTYPE(None, ctypes.c_char_p, ctypes.c_int, ctypes.c_int)


def _build(source, *options, mode=ctypes.RTLD_LOCAL):
    path = Path(_BUILT.name, hashlib.sha256(source.encode()).hexdigest() + ".so")
    command = ["g++", "-std=c++17", "-w", "-fwrapv", "-ffp-contract=off", "-shared", "-fPIC"]
    command += [*options, "-I", _HERE, "-xc++", "-", "-o", path]
    subprocess.run(command, input=source, text=True, check=True)
    return ctypes.CDLL(str(path), mode)


@cache
def _machine():
    run = _build((_HERE / "machine.cpp").read_text(), "-O1", mode=ctypes.RTLD_GLOBAL).run
    run.restype = ctypes.c_uint64
    return run


@cache
def _loaded(ptx):
    _machine()
    translation = Translation(ptx)
    return _build(translation.source, "-O0").step, translation


@cache
def _resources(binary):
    """Return the registers of a thread, and the bytes of its stack, to which it would spill."""
    path = Path(_BUILT.name, "kernel.cubin")
    path.write_bytes(binary)
    text = subprocess.check_output([_READER, "--dump-resource-usage", path], text=True)
    return tuple(int(re.search(rf"{field}:(\d+)", text)[1]) for field in ("REG", "STACK"))


class Card:
    """What the launches so far have shown.

    Attributes:
        edit: It may change a kernel's PTX before that runs.
        faults: Each with its kernel, its kind and the two lines of the source that it involves.
        traffic: The bytes that were loaded and stored. An address counts once between two barriers.
        kernels: The name, warps, instructions, registers and spilled bytes of each launch.
    """

    def __init__(self):
        self.edit = lambda ptx: ptx
        self.faults = Counter()
        self.traffic = 0
        self.kernels = []

    def launch(self, function, blocks, warps, *arguments, **constants):
        """Run a kernel with its threads in two orders, which must give the same bits."""
        # This is the real launch, up to the call of the driver.
        kernel = function.warmup(
            *arguments, **constants, grid=(blocks,), num_warps=warps, **launching.OPTIONS
        )
        name, ptx = function.__name__, self.edit(kernel.asm["ptx"])
        self.kernels.append(
            (name, blocks * warps, ptx.count(";"), *_resources(kernel.asm["cubin"]))
        )
        if kernel.metadata.shared > _MOST_SHARED:
            self.faults[name, "too much shared memory"] += 1
        step, translation = _loaded(ptx)

        def report(what, line, other):
            self.faults[name, what.decode(), translation.lines[line], translation.lines[other]] += 1

        # Triton adds pointers to scratch memory of its own, which no kernel here uses.
        values = [one.data_ptr() if torch.is_tensor(one) else int(one) for one in arguments]
        parameters = np.array([*values, 0, 0], np.int64)
        storages = [one.untyped_storage() for one in arguments if torch.is_tensor(one)]
        ranges = np.array([(one.data_ptr(), one.data_ptr() + one.nbytes()) for one in storages])

        def memory():
            return [ctypes.string_at(start, end - start) for start, end in ranges.tolist()]

        before, results = memory(), []
        for is_reversed in (False, True):
            for start, content in zip(ranges[:, 0].tolist(), before, strict=True):
                ctypes.memmove(start, content, len(content))
            sizes = len(translation.registers), blocks, 32 * warps, kernel.metadata.shared
            arrays = parameters.ctypes, ranges.ctypes, len(ranges)
            traffic = _machine()(step, *sizes, is_reversed, *arrays, _Report(report))
            results.append(memory())
        self.traffic += traffic
        if results[0] != results[1] and not re.search(r"\b(atom|red)\.", ptx):
            self.faults[name, "the result depends on the order of the threads"] += 1


@contextmanager
def emulated(capability=80):
    """Have the back end "triton" take tensors on the CPU, and yield the `Card` that runs it."""
    target = GPUTarget("cuda", capability, 32)
    # Triton keeps its kernels by the index of the device.
    driver = SimpleNamespace(
        get_current_device=lambda: capability,
        get_current_stream=lambda _: 0,
        get_current_target=lambda: target,
    )
    triton.runtime.driver.set_active(driver)
    card = Card()
    with ExitStack() as stack:
        anywhere = backends.BACKENDS["triton"][0], None
        stack.enter_context(patch.dict(backends.BACKENDS, triton=anywhere))
        stack.enter_context(patch.object(launching, "launch", card.launch))
        stack.enter_context(mfn.use_backend("triton"))
        yield card
