"""Counting what a GPU would be asked to do, while its kernels run on the CPU."""

from collections import Counter
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

import torch_mfn as mfn
from torch_mfn import modes

# Operations that launch nothing, and those that make the host wait.
_FREE = {"empty", "empty_like", "new_empty", "empty_strided", "lift_fresh", "_unsafe_view", "set_"}
_FREE |= {"scalar_tensor", "is_same_size", "resize_"}
_WAITING = {"_local_scalar_dense", "nonzero", "equal", "masked_select"}


class Counts(TorchDispatchMode):
    """What has been asked of the device.

    Attributes:
        launches: The kernels by name, torch's and ours.
        traffic: The bytes that torch's own load and store.
        waits: How often the host needs a value.
        uploads: How often it sends an array.
    """

    def __init__(self):
        super().__init__()
        self.launches = Counter()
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
    """Run a block on the back end "triton", and yield its `Counts`."""
    from torch_mfn.kernels.cuda import launching

    counts = Counts()

    def launch(original, function, blocks, warps, *arguments, **constants):
        counts.launches[function.__name__] += 1
        with _disable_current_modes():
            original(function, blocks, warps, *arguments, **constants)

    def tally(field):
        def count(original, *arguments, **keywords):
            setattr(counts, field, getattr(counts, field) + 1)
            return original(*arguments, **keywords)

        return count

    with ExitStack() as stack:
        for owner, name, wrapper in (
            (launching, "launch", launch),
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
