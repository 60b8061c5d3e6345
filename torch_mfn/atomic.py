"""Writing a file so that a reader sees the old one or the new one, and never a part."""

import os
import secrets
from pathlib import Path


def check_writable(path: Path) -> None:
    """Raise now, before any costly work, if a file could not be written at `path` later."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    if path.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Give the name of a file.")
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"Cannot write {path}: the folder {path.parent} is read-only.")


def write_atomically(path: Path, content: bytes) -> None:
    """Write a draft beside `path`, flush it to the disk, and then rename it."""
    check_writable(path)
    target = path.resolve()
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with open(draft, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
