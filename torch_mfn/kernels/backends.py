"""Which back end runs, and how a user chooses."""

import importlib.util
import os
import subprocess
import textwrap
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from torch_mfn.modes import is_plain
from torch_mfn.precision import full_precision

from .complex_bands import factor_complex
from .interface import Backend, Factors, NetworkKernels
from .patterns import BandPattern, NetworkShape

# The module of each back end, and the type of device that it runs on, or None for any. A device
# gets the first that suits it. Each is imported at its first use, as Numba and Triton take long.
BACKENDS = {
    "numba": ("torch_mfn.kernels.cpu", "cpu"),
    "triton": ("torch_mfn.kernels.cuda", "cuda"),
    "torch": ("torch_mfn.kernels.reference", None),
}
_VARIABLE = "TORCH_MFN_BACKEND"


class _Choice(threading.local):
    name = os.environ.get(_VARIABLE)


_chosen = _Choice()
# Why Triton's kernels are not used, if they are not, and the checks that they have been given.
_triton_failures: list[str] = []
_checked: set[tuple[str, torch.device, torch.dtype]] = set()


def get_backend(device: Tensor | torch.device | str = "cpu") -> str:
    """Name the back end that runs for a device, or for a tensor's device.

    It is "numba" on the CPU, "triton" on CUDA if Triton is installed, and "torch" elsewhere, unless
    `use_backend` or, at import, the environment variable `TORCH_MFN_BACKEND` says otherwise.

    Args:
        device: A device, its name, or a tensor that lies on it.

    Example:
        >>> get_backend("cpu")
        'numba'
    """
    if isinstance(device, Tensor):
        kind = "cpu" if device.is_cpu else device.device.type
    else:
        kind = torch.device(device).type
    name = _chosen.name
    if not name:
        name = next(name for name, (_, native) in BACKENDS.items() if native in (kind, None))
        if name == "triton" and not (_triton_failures or _has_triton()):
            _give_up_triton("is not installed", "Install torch-mfn[cuda]")
    if name not in BACKENDS:
        raise ValueError(f"{_VARIABLE} is {name!r}. Set it to one of {(*BACKENDS,)}, or unset it.")
    native = BACKENDS[name][1] or kind
    if kind != native and not (name == "triton" and os.environ.get("TRITON_INTERPRET") == "1"):
        raise ValueError(
            f"The {name} back end was chosen, but it runs on {native} and the tensors are on "
            f"{kind}. Move them, or choose 'torch'."
        )
    return "torch" if name == "triton" and _triton_failures else name


@cache
def _has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


def _give_up_triton(reason: str, remedy: str) -> None:
    _triton_failures.append(reason)
    warnings.warn(
        f"Triton {reason}, so CUDA solves use plain torch, with several launches for each row. "
        f"{remedy}, or accept this with use_backend('torch').",
        stacklevel=2,
    )


def needs_check(like: Tensor) -> bool:
    """Return whether such tensors go to Triton's kernels on a real card."""
    return like.is_cuda and is_plain(like) and get_backend(like) == "triton"


def check_kernels(work: str, like: Tensor, pairs: Callable[[], Iterable[Any]]) -> None:
    """Give Triton up, with a warning, unless each of its results agrees with plain torch's."""
    tolerance = torch.finfo(like.dtype).eps ** 0.5
    try:
        with torch.inference_mode(False), torch.no_grad(), full_precision(like):
            for found, expected in pairs():
                torch.testing.assert_close(
                    found, expected, rtol=tolerance, atol=tolerance, equal_nan=True
                )
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        import triton

        cause = textwrap.shorten(str(error), 300)
        remedy = "Try another version of torch, and please report this"
        if isinstance(error, OSError):
            remedy = "Set TRITON_CACHE_DIR to a folder that can be written"
        elif "C compiler" in cause or isinstance(error, subprocess.CalledProcessError):
            remedy = "Install a C compiler and Python's headers"
        _give_up_triton(
            f"{triton.__version__} with torch {torch.__version__} fails a check of its kernels for "
            f"{work} in {like.dtype} on {like.device} ({type(error).__name__}: {cause})",
            remedy,
        )


@contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Run a block of the current thread on the back end "numba", "triton" or "torch".

    Args:
        name: The back end. It must run on the device of the tensors that the block uses.

    Example:
        >>> with use_backend("torch"):
        ...     get_backend()
        'torch'
    """
    if name not in BACKENDS:
        raise ValueError(f"There is no back end {name!r}. Choose one of {(*BACKENDS,)}.")
    previous = _chosen.name
    _chosen.name = name
    try:
        yield
    finally:
        _chosen.name = previous


def backend_for(tensor: Tensor, work: str = "bands") -> Backend:
    """Return the functions that work on this tensor's device and dtype.

    `work` names the function of `cuda/self_checks.py` that covers the kernels that will be used.
    """
    if tensor.is_cpu and not _chosen.name:
        return _load("numba", tensor.is_complex())
    for name in ("bands", work) if needs_check(tensor) else ():
        key = name, tensor.device, tensor.dtype.to_real()
        if key not in _checked and not _triton_failures:
            like = torch.empty(0, device=key[1], dtype=key[2])
            check_kernels(name, like, partial(_self_check, name, like))
            _checked.add(key)
            if len(_checked) == 1 and not _triton_failures:
                _self_checks().warn_if_slow()
    return _load(get_backend(tensor), tensor.is_complex())


def _self_checks() -> Any:
    return importlib.import_module("torch_mfn.kernels.cuda.self_checks")


def _self_check(work: str, like: Tensor) -> Iterable[Any]:
    return getattr(_self_checks(), work)(like)


@cache
def _load(name: str, is_complex: bool) -> Backend:
    defined = vars(importlib.import_module(BACKENDS[name][0]))
    factor = partial(factor_complex, defined["factor"]) if is_complex else defined["factor"]
    plain = Backend(factor, partial(_factor_and_solve, factor))
    offered = {field: defined[field] for field in Backend._fields if field in defined}
    return plain if is_complex else plain._replace(**offered)


def _factor_and_solve(
    factor: Callable[..., Factors], data: Tensor, pattern: BandPattern, b: Tensor, transposed: bool
) -> tuple[Tensor, bool]:
    sides = b.detach().reshape(-1, 1, b.shape[-1])
    factors = factor(data.reshape(-1, len(sides), *data.shape[-2:]), pattern)
    return factors.solve(sides, transposed).view(b.shape), False


def kernels_for(
    shapes: tuple[NetworkShape, ...], offsets: tuple[int, ...], x: Tensor
) -> NetworkKernels | None:
    """Return compiled code for these networks on `(samples, n)` points, if the back end has any."""
    make = backend_for(x, "networks").network_kernels if x.numel() else None
    return None if make is None else make(shapes, offsets, x)
