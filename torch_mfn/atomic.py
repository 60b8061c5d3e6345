"""Writing a file so that a reader sees the old one or the new one, and never a part."""

import os
import secrets
import stat
from contextlib import suppress
from functools import partial
from pathlib import Path


def check_writable(path: Path) -> None:
    """Raise now, before any costly work, if a file could not be written at `path` later."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    if path.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Give the name of a file.")
    if path.exists() and not path.is_file():
        raise OSError(
            f"Cannot write {path}: it is a device, a pipe or a socket, which the new file would "
            "replace. Give the name of a regular file."
        )
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"Cannot write {path}: the folder {path.parent} is read-only.")


def write_atomically(path: Path, content: bytes) -> None:
    """Write a draft beside `path`, flush it to the disk, and then rename it.

    A file that is replaced keeps its permissions, and its owner and group where that is allowed.
    """
    check_writable(path)
    target = path.resolve()
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    old = target.stat() if target.exists() else None
    # Nobody else may open the draft of a file that could be private.
    opener = partial(os.open, mode=0o600 if old else 0o666)
    try:
        with open(draft, "xb", opener=opener) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if old:
            _copy_access(old, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _copy_access(old: os.stat_result, draft: Path) -> None:
    mode = stat.S_IMODE(old.st_mode)
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(draft, -1, old.st_gid)
            os.chown(draft, old.st_uid, -1)
    if draft.stat().st_gid != old.st_gid:
        mode &= ~stat.S_IRWXG
    # Some file systems have no permissions.
    with suppress(OSError):
        draft.chmod(mode)
