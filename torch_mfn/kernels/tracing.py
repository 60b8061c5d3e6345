"""Telling real tensors from those that torch's compiler and transforms put in their place."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor
from torch._C import _functorch

Result = TypeVar("Result")


def is_plain(*tensors: Tensor) -> bool:
    """Whether compiled code may read these tensors by address.

    It may not while torch traces or transforms the program: the tensors are then stand-ins, or
    carry tangents or batch axes that such code would drop.
    """
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
        return False
    if torch.autograd.forward_ad._current_level >= 0 and torch._C._is_fwd_grad_enabled():
        return False
    if torch._C._len_torch_dispatch_stack() or torch._C._is_tracing():
        return False
    for tensor in tensors:
        if type(tensor) not in (Tensor, torch.nn.Parameter) or not torch._C._has_storage(tensor):
            return False
    return True


def on_values(function: Callable[[Tensor], Result], tensor: Tensor) -> Result:
    """Call a function on a tensor's bare values, even inside `torch.func.grad` or `jvp`."""
    while _functorch.is_functorch_wrapped_tensor(tensor):
        if _functorch.is_batchedtensor(tensor):
            raise RuntimeError(
                "vmap cannot map a solver whose course depends on the values. "
                "Pass the whole batch instead: leading axes are solved together."
            )
        tensor = _functorch.get_unwrapped(tensor)
    with torch._C._DisableFuncTorch():
        return function(tensor.detach())
