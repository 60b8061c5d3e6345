"""Tensors in files from `torch.save`, by torch's restricted loader."""

import pickle
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_mfn.files.limits import Refusal, check_size
from torch_mfn.files.selection import choose_variable

# How deep names are looked for.
_NESTING = 4


def read_torch(path: Path, variable: str | None) -> np.ndarray:
    """Return the chosen tensor, which may lie inside dicts and lists.

    Only the zip format is read. Torch's restricted loader has had holes for the ones before it.
    """
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise Refusal(f"{path} is not from torch.save, or is in its old format. Save it again.")
    with zipfile.ZipFile(path) as archive:
        check_size(path, sum(info.file_size for info in archive.infolist()))
        scripted = any(name.endswith("/constants.pkl") for name in archive.namelist())
    try:
        content = None if scripted else torch.load(path, "cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise Refusal(
            f"{path} holds objects that only running code could restore, so it is not opened. "
            "Save a tensor, or a dict of tensors."
        ) from None
    tensors = dict(_tensors(content, "", set()))
    shapes = {name: tensor.shape for name, tensor in tensors.items()}
    tensor = tensors[choose_variable(path, shapes, variable)]
    check_size(path, tensor.numel() * tensor.element_size())
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)


def _tensors(content: Any, name: str, seen: set[int]) -> Iterator[tuple[str, torch.Tensor]]:
    """Return the tensors by name. Those inside dicts and lists are named as by `train/0`."""
    if isinstance(content, torch.Tensor):
        yield name or "tensor", content
    elif isinstance(content, dict | list | tuple) and id(content) not in seen:
        seen.add(id(content))
        pairs: Any = content.items() if isinstance(content, dict) else enumerate(content)
        for key, value in pairs if name.count("/") < _NESTING else ():
            yield from _tensors(value, f"{name}/{key}" if name else str(key), seen)
