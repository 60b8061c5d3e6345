"""What all readers refuse: a file whose library is missing, and one that is too large.

A small file can claim, or unpack to, any size at all.
"""

import importlib
import os
from typing import Any

_VARIABLE = "TORCH_MFN_MAX_BYTES"
# The bytes that a file may declare, which is 4 GiB.
_DEFAULT = 2**32


class Refusal(ValueError):
    """A reader's own verdict on a file, as against a parser's failure."""


def most_bytes() -> int:
    """Return the limit on the size of a file's contents."""
    setting = os.environ.get(_VARIABLE, str(_DEFAULT))
    if not setting.isdecimal():
        raise Refusal(f"{_VARIABLE} is {setting!r}, but must be a whole number of bytes.")
    return int(setting)


def check_size(what: object, size: int) -> None:
    """Refuse a file, called `what` in the error, that declares more bytes than the limit."""
    limit = most_bytes()
    if size > limit:
        raise Refusal(
            f"{what} declares {size:,} bytes, which is past the limit of {limit:,}. "
            f"If it really is that large, raise the environment variable {_VARIABLE}."
        )


def import_extra(module: str, extra: str, path: object) -> Any:
    """Return a library that only some files need, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise Refusal(
            f"Reading {path} needs {module.partition('.')[0]}. Install it with "
            f"pip install 'torch-mfn[{extra}]'."
        ) from None
