"""A device that is really the CPU, but is as strict as a GPU that has no float64.

Its tensors say that they are on "mps". They cannot meet those of the host, and NumPy cannot read
them. What autograd does inside a backward pass is not seen.
"""

import torch
from torch.utils import _device
from torch.utils._pytree import tree_leaves

DEVICE, HOST = torch.device("mps:0"), torch.device("cpu")
# These may take tensors from both sides, and leave their first where it was.
_MIXING = {"copy_", "__getitem__", "__setitem__", "__set__", "_has_compatible_shallow_copy_type"}
_MIXING |= {"view_as", "expand_as", "reshape_as", "new_tensor", "__format__", "__repr__"}


def _is_there(tensor):
    return torch._C._has_storage(tensor) and getattr(tensor.untyped_storage(), "there", False)


def _is_default():
    modes = torch.overrides._get_current_function_mode_stack()
    return any(getattr(mode, "device", None) == DEVICE for mode in modes)


def _tensors(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]


class SimulatedDevice(torch.overrides.TorchFunctionMode):
    def __torch_function__(self, function, types, arguments=(), keywords=None):
        keywords, name = dict(keywords or {}), function.__name__
        given = _tensors((arguments, keywords))
        there = any(map(_is_there, given))
        if name == "__get__" and there:
            answers = {"device": DEVICE, "is_cpu": False, "is_mps": True}
            if function.__self__.__name__ in answers:
                return answers[function.__self__.__name__]
        if name == "_parse_to":
            found = function(*arguments, **keywords)
            return (DEVICE, *found[1:]) if there else found
        if name in ("numpy", "__array__") and there and not keywords.get("force"):
            raise TypeError("can't convert mps device type tensor to numpy.")
        target = keywords.get("device")
        if name in ("to", "cpu"):
            target, dtype = self._destination(name, arguments, keywords)
            arguments, keywords = (
                arguments[:1],
                {"dtype": dtype, "copy": keywords.get("copy", False)},
            )
            function = torch.Tensor.to
        elif target is None and function in _device._device_constructors() and _is_default():
            target = DEVICE
        elif there and name not in _MIXING and any(t.ndim and not _is_there(t) for t in given):
            raise RuntimeError(f"Expected all tensors of {name} to be on the same device.")
        elif name in _MIXING and given:
            self._check_indexing(name, arguments)
            there = _is_there(given[0])
        if target is not None:
            there = torch.device(target).type == DEVICE.type
            keywords["device"] = HOST
        result = function(*arguments, **keywords)
        if target is not None and torch.is_tensor(result) and _is_there(result) != there:
            result = result.clone()
        for tensor in _tensors(result) if there else ():
            if tensor.dtype in (torch.float64, torch.complex128):
                raise TypeError(f"{name} made a float64 tensor, which MPS does not support.")
            if torch._C._has_storage(tensor):
                tensor.untyped_storage().there = True
        return result

    @staticmethod
    def _check_indexing(name, arguments):
        if name in ("__getitem__", "__setitem__"):
            there = _is_there(arguments[0])
            indices, values = _tensors(arguments[1]), _tensors(arguments[2:])
            if not there and any(map(_is_there, indices)):
                raise RuntimeError("Indices must be on the host, or where the indexed tensor is.")
            if indices and any(value.ndim and _is_there(value) != there for value in values):
                raise RuntimeError("Expected all tensors of index_put to be on the same device.")

    @staticmethod
    def _destination(name, arguments, keywords):
        tensor, *rest = arguments
        if name == "cpu":
            return HOST, tensor.dtype
        device, dtype = DEVICE if _is_there(tensor) else HOST, tensor.dtype
        for one in (*rest, keywords.get("device"), keywords.get("dtype")):
            if torch.is_tensor(one):
                device, dtype = DEVICE if _is_there(one) else HOST, one.dtype
            elif isinstance(one, torch.dtype):
                dtype = one
            elif isinstance(one, str | torch.device):
                device = one
        return device, dtype
