"""A program as a function of one sample. No shell is involved, and each call has its own folder."""

import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .watchdog import WATCHDOG, kill_group

_PLACE = re.compile(r"\{(input|output|context)(\.\w+)?\}")
# Fortran writes 1.0D+03, and drops the letter when the exponent has three digits.
_EXPONENT = re.compile(r"(?<=[\d.])(?:[dD](?=[-+]?\d)|(?=[-+]\d{3}$))")
# How much of the end of a program's error output is shown.
_SHOWN_LINES = 8
_SHOWN_BYTES = 1000


class ProgramError(RuntimeError):
    """A call of a program gave no values."""


class Program:
    """Runs a list of arguments, in which `{input}`, `{output}` and `{context}` stand for files.

    Attributes:
        running: The calls that are under way in this process.
    """

    def __init__(self, arguments: Sequence[str | os.PathLike[str]], timeout: float | None) -> None:
        words = [os.fspath(word) for word in arguments]
        if not words:
            raise ValueError("The list of arguments is empty. Start it with the program.")
        found = shutil.which(words[0])
        if found is None:
            raise FileNotFoundError(
                f"There is no program {words[0]!r}, or it may not be run. Give its path, such as "
                "./simulate, and check its permissions."
            )
        # The program runs in another folder, where these names would mean nothing.
        rest = [os.path.abspath(word) if _is_path(word) else word for word in words[1:]]
        self.arguments = [os.path.abspath(found), *rest]
        self.timeout = timeout
        places = [place for word in rest for place in _PLACE.finditer(word)]
        self.files = {place[1]: place[1] + (place[2] or ".txt") for place in places}
        self.running: set[int] = set()

    def __call__(self, x: np.ndarray, context: np.ndarray | None = None) -> np.ndarray:
        with tempfile.TemporaryDirectory(prefix="torch-mfn-", ignore_cleanup_errors=True) as name:
            folder = Path(name)
            files = self.files
            if "context" in files:
                if context is None:
                    raise ProgramError("It has a place for {context}, but none was given.")
                _write(folder / files["context"], context)
            given = x if context is None or "context" in files else np.append(x, context)
            source = folder / files.get("input", "input.txt")
            _write(source, given)
            code = self._run(folder, os.devnull if "input" in files else source)
            result = folder / files.get("output", ".stdout")
            try:
                if code:
                    raise ValueError(
                        f"was killed by signal {-code}" if code < 0 else f"exited with code {code}"
                    )
                if not result.exists():
                    raise ValueError("wrote no output file")
                values = _read(result)
                if values.size != x.size:
                    raise ValueError(f"gave {values.size} numbers for {x.size} unknowns")
            except (EOFError, ValueError) as error:
                raise ProgramError(self._failure(str(error), folder)) from None
            return values.reshape(x.shape)

    def _run(self, folder: Path, source: str | Path) -> int:
        arguments = [
            _PLACE.sub(lambda p: str(folder / self.files[p[1]]), a) for a in self.arguments
        ]
        with (
            open(source, "rb") as given,
            open(folder / ".stdout", "wb") as printed,
            open(folder / ".stderr", "wb") as errors,
        ):
            process = subprocess.Popen(
                arguments,
                stdin=given,
                stdout=printed,
                stderr=errors,
                cwd=folder,
                start_new_session=True,
            )
        try:
            self.running.add(process.pid)
            WATCHDOG.watch(process.pid, str(folder))
            return process.wait(self.timeout)
        except subprocess.TimeoutExpired:
            raise TimeoutError(self._failure(f"took over {self.timeout:g} s", folder)) from None
        finally:
            kill_group(process.pid)
            process.wait()
            WATCHDOG.release(process.pid)
            self.running.discard(process.pid)

    def _failure(self, what: str, folder: Path) -> str:
        words = f"{Path(self.arguments[0]).name} {what}"
        for name, stream in ((".stderr", "error output"), (".stdout", "output")):
            with open(folder / name, "rb") as file:
                file.seek(max(0, file.seek(0, os.SEEK_END) - _SHOWN_BYTES))
                lines = file.read().decode(errors="replace").strip().splitlines()[-_SHOWN_LINES:]
            if lines:
                return f"{words}. Its {stream} ends: {' | '.join(map(str.strip, lines))}"
        return words

    def stop(self) -> None:
        """Kill the calls that are under way."""
        for leader in [*self.running]:
            kill_group(leader)


def _is_path(word: str) -> bool:
    return os.path.isfile(word) or ("/" in word and os.path.exists(word))


def _write(path: Path, values: np.ndarray) -> None:
    if path.suffix == ".npy":
        np.save(path, values)
    else:
        path.write_text("".join(f"{value!r}\n" for value in values.ravel().tolist()))


def _read(path: Path) -> np.ndarray:
    """Return the numbers on all lines that start with one."""
    if path.suffix == ".npy":
        return np.load(path, allow_pickle=False)
    numbers: list[float] = []
    for line in path.read_text("utf-8-sig", "replace").splitlines():
        for place, word in enumerate(re.findall(r"[^\s,;\[\]()]+", line.partition("#")[0])):
            try:
                numbers.append(float(_EXPONENT.sub("e", word)))
            except ValueError:
                if place:
                    raise ValueError(f"gave {word[:30]!r} among its numbers") from None
                break
    return np.array(numbers)
