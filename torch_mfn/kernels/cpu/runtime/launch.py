"""Compiling a kernel, keeping it on disk, and sharing its work among threads."""

import ctypes
import hashlib
import inspect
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
from typing import Any, NamedTuple

import numba
import torch
from numba.core import config, registry
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc
from numba.core.compiler_lock import global_compiler_lock
from torch import Tensor

from .addresses import increment, integers_at, tuple_at
from .lanes import ON_GRID, VECTOR_BYTES, OnGrid, Pointer, PointerType, pointer_type, vectors_at
from .routines import routine

# A thread must have about this many multiply-adds to repay waking it.
_GRAIN = 30_000
# Python allocates fewer bytes than these faster than torch does.
_FEW_BYTES = 2**14
_BYTE = array("b", [0])
_CACHE_ERRORS = (EOFError, OSError, pickle.UnpicklingError)


def lanes_for(dtype: torch.dtype, systems: int) -> int:
    """A vector costs about what two single numbers do, however few of its lanes are used."""
    return VECTOR_BYTES // dtype.itemsize if systems > 2 else 1


def tasks_for(groups: int, work: int) -> int:
    """Return how many threads should share `groups` pieces of `work` multiply-adds each."""
    if groups == 1 or _Threads.forked:
        return 1
    return max(1, min(torch.get_num_threads(), groups, groups * work // _GRAIN))


class Task(NamedTuple):
    """One thread's part of a launch: the pieces from `start` to `stop`, and memory of its own."""

    number: int
    start: int
    stop: int
    scratch: Pointer


class Kernel:
    """A function `body(like, task, *arguments) -> bool`, which is compiled when first needed.

    `like` names the vector type. An argument is an `int`, or a pointer of the kind that its
    annotation names. For a pointer the caller gives a tensor, whose size it answers for, or None
    for the address zero.
    """

    def __init__(self, body: Callable[..., bool], variant: str = "") -> None:
        """Closures of one function each need a `variant`, as the cache on disk goes by names."""
        body.__name__ = body.__qualname__ = body.__name__ + variant
        self.body = routine(body)
        self.compiled: dict[tuple[torch.dtype, int], Any] = {}
        self.lock = threading.Lock()

    def __call__(
        self, dtype: torch.dtype, lanes: int, pieces: int, tasks: int, room: int, *arguments: Any
    ) -> bool:
        """Run the tasks, each with `room` numbers of scratch. Return whether all returned True."""
        function = self.compiled.get((dtype, lanes)) or self._compile(dtype, lanes)
        size = room * dtype.itemsize
        size += -size % VECTOR_BYTES
        if tasks * size < _FEW_BYTES:
            small = _BYTE * (tasks * size)
            scratch = small.buffer_info()[0]
        else:
            large = torch.empty(tasks * size, dtype=torch.uint8, device="cpu")
            scratch = large.data_ptr()
        given = [one.data_ptr() if isinstance(one, Tensor) else one or 0 for one in arguments]
        block = array("q", (0, 0, tasks, pieces, size, scratch, *given))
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
ARGUMENTS: Any = None


def _entry(block: int) -> None:
    """Run one thread's tasks. The block starts with the next task and a count of failures."""
    tasks, pieces, size, scratch = integers_at(block + 16, 4)
    # The address of the scratch serves as `like`, of which only the type counts.
    given = tuple_at(block + 40, ARGUMENTS)
    number = increment(block)
    while number < tasks:
        own = vectors_at(given[0], scratch + number * size)
        task = Task(number, number * pieces // tasks, (number + 1) * pieces // tasks, own)
        if not BODY(given[0], task, *given[1:]):
            increment(block + 8)
        number = increment(block)


def _build(body: Callable[..., bool], bits: int, lanes: int) -> Any:
    like = OnGrid(bits, 1) if lanes == ON_GRID else PointerType(bits, lanes)
    annotations = [one.annotation for one in inspect.signature(body).parameters.values()][2:]
    kinds = [numba.int64 if one is int else pointer_type(one, like) for one in annotations]
    constants = {"BODY": body, "ARGUMENTS": numba.types.Tuple([like, *kinds])}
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
