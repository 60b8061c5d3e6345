"""Compiling a loop with the LLVM that Numba brings, and keeping it on disk under its content."""

import ctypes
import hashlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import torch
from llvmlite import binding
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock

from torch_mfn.atomic import write_atomically
from torch_mfn.kernels.cpu.runtime.launch import target, warn_uncached
from torch_mfn.kernels.loops import Instruction

from .printer import Printer

_DIGEST_BYTES = 32


def _machine() -> Any:
    triple, processor, features = target()
    platform = binding.Target.from_triple(triple)
    return platform.create_target_machine(processor, features, 2, codemodel="jitdefault", jit=True)


@cache
def _engine() -> Any:
    return binding.create_mcjit_compiler(binding.parse_assembly(""), _machine())


@cache
def library(function: str, bits: int) -> tuple[str, int]:
    """Return the vector function of SLEEF that torch itself uses, or else that of the C library."""
    lanes = (256 if "+avx2" in target()[2] else 128) // bits
    symbol = f"Sleef_{function}{'d' if bits == 64 else 'f'}{lanes}_u10"
    with suppress(OSError, AttributeError):
        found = getattr(ctypes.CDLL(torch._C.__file__), symbol)
        binding.add_symbol(symbol, ctypes.cast(found, ctypes.c_void_p).value)
        return symbol, lanes
    return (f"{function}f" if bits == 32 else function), 1


@cache
def address_of(
    instructions: tuple[Instruction, ...], strides: tuple[int, ...], bits: int, lanes: int
) -> int:
    """Return the address of the loop's function, which is compiled unless it is on disk."""
    with global_compiler_lock:
        text = str(Printer(instructions, strides, bits, lanes, library).module)
        content = f"{llvmlite.__version__} {target()} {text}"
        name = f"loop_{hashlib.sha256(content.encode()).hexdigest()[:32]}"
        if not _engine().get_function_address(name):
            code = _read(name)
            if code is None:
                code = _compile(text, name)
                _write(name, code)
            _engine().add_object_file(binding.ObjectFileRef.from_data(code))
            _engine().finalize_object()
        return _engine().get_function_address(name)


def _verified(text: str) -> Any:
    """Return the module. LLVM would end the process on an invalid one, later."""
    try:
        module = binding.parse_assembly(text)
        module.verify()
    except RuntimeError as error:
        raise RuntimeError(
            f"torch-mfn generated invalid code for a traced program ({error}). This is a fault of "
            "the library. Please report it, and meanwhile solve within use_backend('torch')."
        ) from None
    return module


def _compile(text: str, name: str) -> bytes:
    machine = _machine()
    module = _verified(text)
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    module.get_function("loop").name = name
    # The code is in vectors already, and unrolling it only makes it slower to compile.
    options = binding.create_pipeline_tuning_options(speed_level=1)
    options.loop_unrolling = options.loop_vectorization = options.slp_vectorization = False
    passes = binding.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    return machine.emit_object(module)


@cache
def _folder() -> Path | None:
    """Return the folder in which Numba keeps the other kernels."""
    try:
        return Path(FunctionCache(_compile).cache_path)
    except RuntimeError as error:
        warn_uncached(error)
        return None


def _read(name: str) -> bytes | None:
    """A file starts with the digest of the rest, so a damaged one only costs a compilation."""
    with suppress(OSError):
        folder = _folder()
        content = b"" if folder is None else (folder / name).read_bytes()
        code = content[_DIGEST_BYTES:]
        if hashlib.sha256(code).digest() == content[:_DIGEST_BYTES]:
            return code
    return None


def _write(name: str, code: bytes) -> None:
    try:
        folder = _folder()
        if folder is not None:
            write_atomically(folder / name, hashlib.sha256(code).digest() + code)
    except OSError as error:
        warn_uncached(error)
