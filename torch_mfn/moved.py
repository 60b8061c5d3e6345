"""Where earlier releases kept their classes, so that what they pickled still loads.

A pickle names the module and the name of each class. The old modules are put in `sys.modules` as
stand-ins, which import a class from its present place when it is asked for.
"""

import importlib
import sys
from functools import partial
from types import ModuleType
from typing import Any

# For each old module, the present one and the names in it that have changed.
_MOVED: dict[str, tuple[str, dict[str, str]]] = {
    "dag.execution": ("tracing.execution", {}),
    "dag.layer": ("tracing.traced_layer", {}),
    "dag.operations": ("tracing.recording.operations", {}),
    "dag.tape": ("tracing.tape", {"Pool": "ArrayPool", "_step": "_operation"}),
    "dag.tracing": ("tracing.trace", {}),
    "kernels.shapes": ("kernels.patterns", {"Pattern": "BandPattern", "Stencil": "NetworkShape"}),
    "layers.context": ("layers.learned.modulation", {"Encoding": "ContextEncoding"}),
    "layers.filter": ("layers", {}),
    "layers.flux": ("layers", {}),
    "layers.function": ("layers", {}),
    "layers.residual": ("layers", {}),
    "layers.scaling": ("layers", {}),
    "linalg.band": ("linalg", {}),
    "newton.transform": ("interop.transform", {}),
    "solvers.diagnosis": ("newton", {}),
    "solvers.inverse": ("newton", {}),
    "solvers.solution": ("newton", {}),
    "sparsity.compression": ("layers.compression", {}),
    "sparsity.layer": ("layers", {}),
    "sparsity.structure": ("linalg.formats", {"Structure": "MatrixFormat"}),
}


def _find(module: str, renamed: dict[str, str], name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    return getattr(importlib.import_module(f"torch_mfn.{module}"), renamed.get(name, name))


def install() -> None:
    """Put the stand-ins in place."""
    for old, (module, renamed) in _MOVED.items():
        sys.modules[f"torch_mfn.{old}"] = stand_in = ModuleType(f"torch_mfn.{old}")
        vars(stand_in)["__getattr__"] = partial(_find, module, renamed)
    for package in ("torch_mfn.dag", "torch_mfn.solvers"):
        sys.modules[package] = ModuleType(package)
