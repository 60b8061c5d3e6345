"""Running the Triton kernels on the CPU, and counting what a GPU would be asked to do."""

from collections import Counter
from contextlib import ExitStack, contextmanager
from functools import cache
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

import torch_mfn as mfn
from torch_mfn import modes

# Operations that launch nothing, and those that make the host wait.
_FREE = {"empty", "empty_like", "new_empty", "empty_strided", "lift_fresh", "_unsafe_view", "set_"}
_FREE |= {"scalar_tensor", "is_same_size", "resize_"}
_WAITING = {"_local_scalar_dense", "nonzero", "equal", "masked_select"}


@cache
def hasten():
    """Have the interpreter prepare Triton's language once, and not at each call of a function."""
    import triton.language as tl
    from triton.runtime import interpreter

    # Triton 3.2's interpreter lacks this type, which its compiler has.
    interpreter.InterpreterBuilder.get_int1_ty = lambda _: tl.int1
    if hasattr(interpreter, "_patch_lang"):
        interpreter._patch_lang(SimpleNamespace(__globals__={"tl": tl, "core": tl.core}))
        interpreter._patch_lang = lambda function: SimpleNamespace(restore=lambda: None)


class Counts(TorchDispatchMode):
    """What has been asked of the device.

    Attributes:
        launches: The kernels by name, torch's and ours.
        traffic: The bytes that they load and store. Nothing is taken to stay in a cache.
        waits: How often the host needs a value.
        uploads: How often it sends an array.
        warps: Those of each of our launches.
    """

    def __init__(self):
        super().__init__()
        self.launches, self.warps = Counter(), []
        self.traffic = self.waits = self.uploads = 0

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        result, name = function(*arguments, **keywords or {}), function.overloadpacket.__name__
        self.waits += name in _WAITING
        tensors = [leaf for leaf in tree_leaves((arguments, result)) if torch.is_tensor(leaf)]
        if not (function.is_view or name in _FREE or name == "_local_scalar_dense"):
            self.launches[name] += 1
            self.traffic += sum(tensor.nbytes for tensor in tensors)
        return result


@contextmanager
def counted():
    """Run a block on the back end "triton", under its interpreter, and yield its `Counts`."""
    from triton.runtime.interpreter import InterpreterBuilder

    from torch_mfn.kernels.cuda import launching

    hasten()
    counts = Counts()

    def launch(original, function, blocks, warps, *arguments, **constants):
        counts.launches[function.__name__] += 1
        counts.warps.append(blocks * warps)
        with _disable_current_modes():
            original(function, blocks, warps, *arguments, **constants)

    def access(place):
        def count(original, *arguments, **keywords):
            pointers, mask = arguments[1], arguments[place].data.astype(bool)
            size = pointers.get_element_ty().primitive_bitwidth // 8
            counts.traffic += size * len(np.unique(pointers.data[mask]))
            return original(*arguments, **keywords)

        return count

    def tally(field):
        def count(original, *arguments, **keywords):
            setattr(counts, field, getattr(counts, field) + 1)
            return original(*arguments, **keywords)

        return count

    with ExitStack() as stack:
        for owner, name, wrapper in (
            (launching, "launch", launch),
            (InterpreterBuilder, "create_masked_load", access(2)),
            (InterpreterBuilder, "create_masked_store", access(3)),
            (torch.Tensor, "numpy", tally("waits")),
            (torch.Tensor, "tolist", tally("waits")),
            (torch, "from_numpy", tally("uploads")),
        ):
            stack.enter_context(patch.object(owner, name, _around(getattr(owner, name), wrapper)))
        # The library keeps away from its kernels under a mode that could be tracing it.
        stack.enter_context(patch.object(modes, "_len_torch_dispatch_stack", lambda: 0))
        stack.enter_context(mfn.use_backend("triton"))
        yield stack.enter_context(counts)


def _around(original, wrapper):
    return lambda *arguments, **keywords: wrapper(original, *arguments, **keywords)
