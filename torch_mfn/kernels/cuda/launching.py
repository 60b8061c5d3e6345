"""Declaring and launching Triton kernels.

Triton's interpreter cannot spread a scalar comparison over a tile of truth values. So the kernels
never combine the two by `&`, and branch or use `tl.where` instead.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

# The threads in a warp.
WARP = 32
# With more warps in a block, each thread would get under 255 registers.
MOST_WARPS = 8
VERSION = tuple(map(int, triton.__version__.split(".")[:2]))
# Before 3.4, Triton prints up to sixty times the code where the threads of a tile share numbers.
IS_RECENT = VERSION >= (3, 4)
# Each product is rounded, as in eager torch. Fused with a sum, it would also make the threads that
# share that sum disagree in its last bit.
OPTIONS: dict[str, Any] = {"enable_fp_fusion": False}
if not torch.version.hip:
    # Left to itself, NVIDIA's assembler may spill a few bytes to fit one more block on a processor.
    OPTIONS["maxnreg"] = 255


def kernel(function: Callable[..., None]) -> Any:
    """Declare a kernel that is compiled anew for its constants and dtypes, and for nothing else."""
    parameters = inspect.signature(function).parameters.values()
    varying = [one.name for one in parameters if one.annotation is not tl.constexpr]
    return triton.jit(function, do_not_specialize=varying)


def power_of_two(least: int) -> int:
    """Return the least power of two that is no smaller, as the length of a tile must be one."""
    return 1 << max(0, least - 1).bit_length()


def warps_for(threads: int) -> int:
    """Return the warps of a block that could use this many threads."""
    return min(max(1, power_of_two(threads) // WARP), MOST_WARPS)


def launch(function: Any, blocks: int, warps: int, *arguments: Any, **constants: Any) -> None:
    """Run a kernel on the device of its first argument, which need not be the current one."""
    first = arguments[0]
    # Triton's interpreter computes in NumPy, which would warn of what a GPU does in silence.
    with torch.cuda.device(first.device) if first.is_cuda else np.errstate(all="ignore"):
        function[(blocks,)](*arguments, **constants, num_warps=warps, **OPTIONS)


@triton.jit
def placed(i: tl.tensor, each: tl.tensor, gap: tl.tensor) -> tl.tensor:
    """Return where number i of a line lies, if its sites have `each` and are `gap` apart.

    Both are None for numbers that lie side by side.
    """
    if gap is not None:
        i = i // each * gap + i % each
    return i


def adjacent(tensor: Tensor) -> Tensor:
    """Return the tensor, copied only if the numbers along its last axis are not side by side."""
    tensor = tensor.detach().resolve_neg()
    return tensor if tensor.stride(-1) == 1 or tensor.shape[-1] == 1 else tensor.contiguous()


def integers(values: Any, device: torch.device) -> Tensor:
    """Return a table that kernels read, which may outlive any inference mode that it is made in."""
    with torch.inference_mode(False):
        return torch.from_numpy(np.array(values, np.int64)).to(device)
