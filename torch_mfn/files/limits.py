"""How large a file may say that it is. A small one can claim, or unpack to, any size at all."""

import os

_VARIABLE, _DEFAULT = "TORCH_MFN_MAX_BYTES", 2**32


class Refusal(ValueError):
    """A reader's own verdict on a file, as against a parser's failure."""


def check_size(what: object, size: int) -> None:
    """Refuse a file, called `what` in the error, that declares more bytes than the limit."""
    setting = os.environ.get(_VARIABLE, str(_DEFAULT))
    if not setting.isdecimal():
        raise Refusal(f"{_VARIABLE} is {setting!r}, but must be a whole number of bytes.")
    if size > int(setting):
        raise Refusal(
            f"{what} declares {size:,} bytes, which is past the limit of {int(setting):,}. "
            f"If it really is that large, raise the environment variable {_VARIABLE}."
        )
