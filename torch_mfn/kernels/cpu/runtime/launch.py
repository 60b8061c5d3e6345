"""Compiling a kernel, keeping it on disk, and sharing its work among threads."""

import ctypes
import hashlib
import os
import pickle
import threading
import warnings
from array import array
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
import torch
from numba.core import config, registry
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc
from numba.core.compiler_lock import global_compiler_lock

from .lanes import VECTOR_BYTES, increment, integers_at, null
from .routines import routine

# A thread must have about this many multiply-adds to repay waking it.
_GRAIN = 30_000
_CACHE_ERRORS = (EOFError, OSError, pickle.UnpicklingError)


def lanes_for(dtype: torch.dtype, systems: int) -> int:
    """A vector costs about what two single numbers do, however few of its lanes are used."""
    return VECTOR_BYTES // dtype.itemsize if systems > 2 else 1


def aligned(size: int) -> int:
    """Return a count of bytes, rounded up to whole vectors."""
    return size + -size % VECTOR_BYTES


def tasks_for(groups: int, work: int) -> int:
    """How many threads should share `groups` pieces of `work` multiply-adds each."""
    if groups == 1 or _Threads.forked:
        return 1
    return max(1, min(torch.get_num_threads(), groups, groups * work // _GRAIN))


class Kernel:
    """A function `body(like, task, start, stop, *integers) -> bool`, compiled when first needed.

    `like` names the vector type, and each task works on the groups from `start` to `stop`. Tensors
    travel as addresses, so the caller answers for their sizes and keeps them alive. The call
    returns whether every task returned True.
    """

    def __init__(self, body: Callable[..., bool]) -> None:
        self.body = routine(body)
        self.compiled: dict[tuple[torch.dtype, int], Any] = {}
        self.lock = threading.Lock()

    def __call__(
        self, dtype: torch.dtype, lanes: int, groups: int, tasks: int, *integers: int
    ) -> bool:
        function = self.compiled.get((dtype, lanes)) or self._compile(dtype, lanes)
        block = array("q", (0, 0, tasks, groups, *integers))
        if tasks == 1:
            function.ctypes(block.buffer_info()[0])
        else:
            _Threads.run(function, block.buffer_info()[0], tasks)
        return not block[1]

    def _compile(self, dtype: torch.dtype, lanes: int) -> Any:
        with self.lock:
            if (dtype, lanes) not in self.compiled:
                self.compiled[dtype, lanes] = _build(self.body, 8 * dtype.itemsize, lanes)
            return self.compiled[dtype, lanes]


# `_build` gives each copy of `_entry` its own values of these.
BODY: Any = None
BITS = LANES = ARITY = 0


def _entry(block: int) -> None:
    """What each thread runs. The block starts: next task, failures, tasks, groups."""
    tasks, groups = integers_at(block + 16, 2)
    integers = integers_at(block + 32, ARITY)
    task = increment(block)
    while task < tasks:
        start = task * groups // tasks
        stop = (task + 1) * groups // tasks
        if not BODY(null(BITS, LANES), task, start, stop, *integers):
            increment(block + 8)
        task = increment(block)


def _build(body: Callable[..., bool], bits: int, lanes: int) -> Any:
    arity = body.__code__.co_argcount - 4
    constants = {"BODY": body, "BITS": bits, "LANES": lanes, "ARITY": arity}
    entry = FunctionType(_entry.__code__, globals() | constants)
    # Numba names cache files after the function and watches its source file alone. A name for each
    # variant keeps processes from racing for one file, and the digest covers the other sources and
    # the processor, as unlike machines may share the folder.
    entry.__qualname__ = f"{body.__name__}_{bits}x{lanes}_{_build_digest()}"
    function: Any = CFunc(
        entry, ((numba.int64,), numba.void), {}, {"error_model": "numpy", "_nrt": False}
    )
    try:
        function._cache = _Cache(entry)
    except RuntimeError as error:
        warn_uncached(error)
    # Kernels mean nothing to Python, so they are compiled even where the user has turned Numba off.
    with global_compiler_lock:
        config.reload_config()
        was_disabled = config.DISABLE_JIT
        config.DISABLE_JIT = 0
        try:
            function.compile()
        finally:
            config.DISABLE_JIT = was_disabled
    return function


class _Cache(FunctionCache):
    """Numba's cache, but a damaged or unwritable file only costs a compilation."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba's own method first loads all its typing rules, for most of a second.
        try:
            return self._load_overload(signature, context)
        except _CACHE_ERRORS:
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            super().save_overload(signature, result)
        except _CACHE_ERRORS as error:
            warn_uncached(error)


def warn_uncached(error: Exception) -> None:
    warnings.warn(
        f"torch-mfn cannot cache its kernels ({error}), so each process compiles them anew. "
        "Set NUMBA_CACHE_DIR to a folder that can be written.",
        stacklevel=2,
    )


@cache
def target() -> tuple[str, str, str]:
    """Return the platform, the processor and its features, as Numba's settings have them."""
    return registry.cpu_target.target_context.codegen().magic_tuple()


@cache
def _build_digest() -> str:
    folder = Path(__file__).parents[1]
    digest = hashlib.sha256(f"{numba.__version__} {target()}".encode())
    for path in [*sorted(folder.rglob("*.py")), folder.parent / "patterns.py"]:
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


class _Threads:
    """Torch's own OpenMP team where it can be reached, and Python threads elsewhere.

    That team spins for a while after each torch operation. Threads of our own would have to fight
    it for the cores, whereas it starts on our work within microseconds.
    """

    # Threads do not survive a fork, and OpenMP would wait for them for ever.
    forked = False

    @staticmethod
    @cache
    def openmp() -> Any:
        try:
            parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
        except (OSError, AttributeError):
            return None
        parallel.argtypes = (ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)
        parallel.restype = None
        return parallel

    @staticmethod
    @cache
    def pool() -> ThreadPoolExecutor:
        return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torch-mfn")

    @classmethod
    def run(cls, function: Any, block: int, tasks: int) -> None:
        if parallel := cls.openmp():
            parallel(function.address, block, tasks, 0)
            return
        helpers = [cls.pool().submit(function.ctypes, block) for _ in range(tasks - 1)]
        try:
            function.ctypes(block)
        finally:
            # Even on an interrupt, no helper may outlive the memory that it writes.
            for helper in helpers:
                helper.result()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: setattr(_Threads, "forked", True))
