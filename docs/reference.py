"""Write reference.md from the docstrings of the public names."""

import inspect
import re
from enum import Enum
from pathlib import Path

import torch_mfn as mfn
from torch_mfn.atomic import write_atomically

TOPICS = {
    "Solvers": "invert root newton_step Solution Status ConvergenceError condition Condition",
    "Surrogates": "fit Report Simulator as_preconditioner plot",
    "Programs": "trace TracedChain TraceError",
    "Layers": "Layer Chain BandedLayer TriangularLayer PointwiseLayer FluxLayer FunctionLayer "
    "SparseLayer Inverse as_transform testing",
    "Linear algebra": "Jacobian Band LU Product solve_banded SingularError",
    "Files and back ends": "save load read_data get_backend use_backend",
}
# The library makes these, so their constructors are not for users.
_RESULTS = {"Condition", "Jacobian", "Layer", "LU", "Report", "Solution", "Status", "TracedChain"}


def _call(name, function):
    signature = inspect.signature(function)
    kept = [p.replace(annotation=p.empty) for k, p in signature.parameters.items() if k != "self"]
    return f"{name}{inspect.Signature(kept)}"


def _prose(thing):
    """Without its examples, and with its sections as lists."""
    text = re.sub(r":math:`([^`]*)`", r"$\1$", inspect.getdoc(thing).split("\n\nExample:")[0])
    text = re.sub(r"\.\. math:: (.*)", r"$$\1$$", text).replace("::\n", ":\n")
    text, *sections = re.split(r"\n\n(Args|Attributes|Raises|Returns):", text)
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        items = re.sub(r"\n {4}(\w+):", r"\n- `\1`:", body)
        text += f"\n\n{title}:\n" + re.sub(r"\n {4,}", "\n  ", items)
    return text


def _members(kind):
    for name, member in vars(kind).items():
        if isinstance(member, Enum) and name[0] != "_":
            yield f"- [`{name}`](statuses.md#{name.lower()}) is {member.value}."
        elif name[0] != "_" and member.__doc__:
            words = " ".join(inspect.getdoc(member).split("\n\nExample:")[0].split())
            if isinstance(member, property):
                yield f"- `.{name}`: {words}"
            elif inspect.isroutine(method := getattr(kind, name)):
                yield f"- `.{_call(name, method)}`: {words}"


def _entry(name, thing, level):
    parts = [f"{'#' * level} `{name}`", _prose(thing)]
    if inspect.ismodule(thing):
        parts += [_entry(f"{name}.{own}", getattr(thing, own), level + 1) for own in thing.__all__]
    elif name not in _RESULTS and not name.endswith("Error"):
        parts.insert(1, f"    {_call(name, thing)}")
    if inspect.isclass(thing):
        parts.append("\n".join(_members(thing)))
    return "\n\n".join(filter(None, parts))


def page():
    parts = ["# Reference", "Every public name, from its docstring. `help()` adds examples."]
    for topic, names in TOPICS.items():
        parts += [f"## {topic}", *(_entry(name, getattr(mfn, name), 3) for name in names.split())]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    write_atomically(Path(__file__).with_suffix(".md"), page().encode())
