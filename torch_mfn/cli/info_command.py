"""`torch-mfn info`: what a model file or a data file holds."""

import argparse
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from torch_mfn.files import load
from torch_mfn.files.data_file import read_with_names
from torch_mfn.files.selection import ChoiceNeeded
from torch_mfn.layers.learned.network import LearnedLayer


def add_arguments(add: Callable[..., Any]) -> None:
    """Declare the arguments that are this command's own."""
    add("file", help="a model file, or a data file with any selection")


def run(options: argparse.Namespace) -> int:
    """Describe a model or a data file."""
    describe = _describe_model if _is_safetensors(Path(options.file)) else _describe_data
    print("\n".join(describe(options.file)))
    return 0


def _is_safetensors(path: Path) -> bool:
    """Such a file starts with the length of a header in JSON."""
    if not path.is_file():
        return False
    with open(path, "rb") as file:
        return file.read(9)[5:] == b"\0\0\0{"


def _describe_model(name: str) -> list[str]:
    model: Any = load(name)
    parts = model._flattened()
    weights = list(model.parameters())
    kinds = Counter(type(layer).__name__ for layer in parts)
    sizes = [one.sites * one.channels for one in model.modules() if getattr(one, "sites", None)]
    if hasattr(model, "domain"):
        takes = f"fields on {model.domain}"
        if model.uniform:
            takes += ", or on any grid with as many axes"
    else:
        takes = f"{max(sizes):,} numbers" if sizes else "any number of sites"
    dtypes = {str(t.dtype) for t in model.state_dict().values() if t.is_floating_point()}
    lines = [
        f"{name}: a model with {sum(w.numel() for w in weights):,} weights in {', '.join(dtypes)}",
        f"layers: {', '.join(f'{count} {kind}' for kind, count in kinds.items())}",
        f"a sample: {takes}",
    ]
    if any(isinstance(one, LearnedLayer) and one._takes_context for one in model.modules()):
        lines.append("It needs --context.")
    return lines + ([str(model.report)] if getattr(model, "report", None) else [])


def _describe_data(name: str) -> list[str]:
    try:
        table = read_with_names(name)
    except ChoiceNeeded as choice:
        listed = [
            f"  {name}:{variable}  {tuple(shape)}" for variable, shape in choice.shapes.items()
        ]
        return [f"{name}: {len(listed)} arrays", *listed]
    for doubt in table.doubts:
        warnings.warn(doubt, stacklevel=1)
    values = table.values
    finite = values[np.isfinite(values)]
    lines = [f"{name}: shape {values.shape}, {values.dtype}"]
    if table.names:
        more = ", ..." if len(table.names) > 40 else ""
        lines.append(f"columns: {', '.join(table.names[:40])}{more}")
    if finite.size:
        what, sizes = ("magnitudes", abs(finite)) if np.iscomplexobj(finite) else ("values", finite)
        lines.append(
            f"{what} from {sizes.min():.6g} to {sizes.max():.6g}, with mean {sizes.mean():.6g}"
        )
    if finite.size < values.size:
        lines.append(f"{values.size - finite.size:,} are NaN or infinite")
    samples = values.size // values.shape[-1]
    return [
        *lines,
        f"A command takes a sample from each row, so {samples:,} of {values.shape[-1]:,} numbers.",
    ]
