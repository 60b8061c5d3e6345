"""Model files: safetensors, with the architecture as JSON in its metadata. See docs/files.md."""

import json
import os
from pathlib import Path

import safetensors.torch
from safetensors import SafetensorError, safe_open

from torch_mfn.atomic import write_atomically
from torch_mfn.layers import Layer
from torch_mfn.layers.base import check_layer_type

from .limits import check_size
from .model_nodes import build_model, describe_model, first_non_finite

FORMAT = "torch-mfn"
VERSION = 3


def save(model: Layer, path: str | os.PathLike[str]) -> None:
    """Write a model, with its report, to one file that holds no code.

    Args:
        model: Any model made of learned layers, `AxisLayer`, `Inverse` and `Chain`, such as `fit`
            returns.
        path: The file. It is replaced only once the new one is whole.

    Raises:
        TypeError: If a layer holds code of your own. Save its `state_dict()` instead.
        ValueError: If `load` could not read the file, as for a layer that is being pruned.

    Example:
        >>> import tempfile
        >>> from torch_mfn import FluxLayer
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save(FluxLayer(hidden=2), f"{folder}/model.safetensors")
        ...     load(f"{folder}/model.safetensors")
        FluxLayer(hidden=2, periodic=False, sites=None)
    """
    check_layer_type("model", model)
    nodes, tensors = describe_model(model)
    if first_non_finite(tensors):
        raise ValueError("The model has NaN or infinity among its weights, so it was not saved.")
    architecture = json.dumps(nodes)
    try:
        build_model(json.loads(architecture), tensors.copy())
    except (KeyError, RuntimeError, ValueError) as error:
        raise ValueError(
            f"The model was not saved, as it could not be loaded again ({error!r:.200}). Remove "
            "any pruning and any tensors that you have added, or save its state_dict()."
        ) from None
    metadata = {"format": FORMAT, "format_version": str(VERSION), "architecture": architecture}
    write_atomically(Path(path), safetensors.torch.save(tensors, metadata))


def load(path: str | os.PathLike[str]) -> Layer:
    """Read a model that `save` wrote, in this release or in any earlier one.

    Args:
        path: The file.

    Returns:
        The model, on the CPU and in the dtype that it was saved in.

    Raises:
        ValueError: If the file is damaged, foreign, or of a newer format.

    Example:
        >>> load("missing.safetensors")
        Traceback (most recent call last):
        FileNotFoundError: There is no model file missing.safetensors. Check the path.
    """
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no model file {path}. Check the path.")
    check_size(path, Path(path).stat().st_size)
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            _check_format(path, metadata)
            names = file.keys()
            tensors = {name: file.get_tensor(name).clone() for name in names}
    except SafetensorError as error:
        raise ValueError(
            f"{path} is not a model file, or is cut short ({error}). Copy or save it again."
        ) from None
    try:
        return build_model(json.loads(metadata["architecture"]), tensors)
    except Exception as error:  # A forged description can make a constructor raise anything.
        reason = " ".join(str(error).split())[:300]
        raise ValueError(f"The model file {path} is damaged ({reason}). Save it again.") from None


def _check_format(path: object, metadata: dict[str, str]) -> None:
    if metadata.get("format") != FORMAT:
        raise ValueError(f"{path} holds tensors, but no torch-mfn model. Write one with save().")
    version = metadata.get("format_version")
    if version not in [str(i + 1) for i in range(VERSION)]:
        raise ValueError(
            f"{path} has format version {version}, but this torch-mfn reads up to {VERSION}. "
            "Upgrade to a newer torch-mfn."
        )
