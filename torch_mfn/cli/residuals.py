"""The residual that a command is given: `module:function`, or a program with its arguments."""

import argparse
import importlib
import os
import re
import shlex
import shutil
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch import Tensor

from torch_mfn.files import data_file
from torch_mfn.files.selection import Selection
from torch_mfn.simulator import Simulator

HELP = "module:function, or a program such as './rod {input} {output}'"


def add_arguments(add: Callable[..., Any]) -> None:
    """Declare the arguments of a command that calls a residual."""
    add("--workers", type=int, help="calls at once; a function then takes one NumPy sample")
    add(
        "--timeout", type=float, metavar="SECONDS", help="a call that takes longer fails its sample"
    )
    add("--checkpoint", type=Path, metavar="FOLDER", help="keep progress here, and resume from it")
    add("--quiet", action="store_true", help="show no progress")


def _names_a_function(name: str) -> bool:
    path = Selection.parse(name).path
    is_data = path.is_file() and path.suffix not in ("", ".py")
    is_data |= Path(name.rpartition(":")[0]).suffix.lower() in data_file.SUFFIXES
    return not is_data and bool(re.fullmatch(r"(\S+|.+\.py):[^\W\d]\w*", name))


def _words(name: str) -> list[str]:
    """Split a program's line as a shell would, but expand nothing and run no shell."""
    if os.path.isfile(name):
        return [name]
    words = shlex.shlex(name, posix=True)
    words.whitespace_split = True
    words.commenters = ""
    if os.name == "nt":
        # There a backslash parts folders, and an apostrophe is a letter like any other.
        words.escape = ""
        words.quotes = '"'
    return list(words)


def names_a_residual(name: str) -> bool:
    """Return whether an argument is a function or a program, and not a data file."""
    if _names_a_function(name):
        return True
    path = Selection.parse(name).path
    if path.is_file():
        with open(path, "rb") as file:
            # On some disks every file may be run, so only the first bytes tell.
            return file.read(4).startswith((b"#!", b"\x7fELF", b"MZ", b"\xcf\xfa", b"\xca\xfe"))
    program = name[1:].partition('"')[0] if name.startswith('"') else name.partition(" ")[0]
    return "{input" in name or shutil.which(program) is not None


def files_of(name: str) -> list[str]:
    """Return the words of a residual that may be files."""
    if _names_a_function(name):
        module = name.rpartition(":")[0]
        return [module, module.replace(".", "/") + ".py"]
    return _words(name)


def read_residual(name: str, options: argparse.Namespace) -> Callable[..., Any]:
    """Return the residual. A module is looked for in the working directory first."""
    settings = {"workers": options.workers or 0, "timeout": options.timeout}
    if not _names_a_function(name):
        return Simulator(_words(name), progress=not options.quiet, **settings)
    source, _, attribute = name.rpartition(":")
    script = source.endswith(".py")
    sys.path.insert(0, os.path.abspath(Path(source).parent if script else "."))
    try:
        module = importlib.import_module(Path(source).stem if script else source)
        function = getattr(module, attribute)
    except Exception as error:
        raise ImportError(f"Cannot import {name}: {type(error).__name__}: {error}") from None
    if options.workers is not None:
        return Simulator(function, progress=not options.quiet, **settings)
    if options.timeout is not None:
        raise ValueError(
            "--timeout is for a program, or a function of one NumPy sample. Pass --workers too."
        )
    if isinstance(function, Simulator):
        return function

    def residual(x: Tensor, *context: Tensor) -> Any:
        try:
            return function(x, *context)
        except Exception as error:
            raise RuntimeError(
                f"The residual {name} raised {type(error).__name__}: {error}. "
                f"It was given a tensor of shape {tuple(x.shape)}. For one NumPy sample at a time, "
                "pass --workers."
            ) from None

    return residual
