"""Which scalar each number in a running program's memory is.

Every storage that the program fills from x has a shadow of ids. A view of the storage is the same
view of the shadow, so slices, reshapes and updates in place need no rules of their own.
"""

from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from torch_mfn.tracing.tape import CONSTANT, ids_of


class Shadows:
    """The shadow of each storage, which lasts as long as the storage does.

    Most storages hold just one node, in order. Their shadow is the number of that node until its
    ids are needed. A complex tensor has the ids of its two parts along one more axis.
    """

    def __init__(self) -> None:
        self.known: WeakKeyDictionary[torch.UntypedStorage, np.ndarray | int] = WeakKeyDictionary()

    def of_storage(self, tensor: Tensor) -> np.ndarray | int | None:
        """Return the shadow of the tensor's storage, if it has one."""
        return self.known.get(tensor.untyped_storage()) if tensor.layout == torch.strided else None

    def _view(self, tensor: Tensor) -> np.ndarray:
        storage = tensor.untyped_storage()
        parts = 1 + tensor.is_complex()
        shadow = self.known.get(storage)
        if not isinstance(shadow, np.ndarray):
            length = parts * storage.nbytes() // tensor.element_size()
            ids = np.full(length, CONSTANT) if shadow is None else ids_of(shadow, np.arange(length))
            shadow = self.known[storage] = ids
        shape = (*tensor.shape, *[2] * (parts - 1))
        strides = [8 * parts * step for step in tensor.stride()] + [8] * (parts - 1)
        start = 8 * parts * int(tensor.storage_offset()) if tensor.numel() else 0
        return np.ndarray(shape, np.int64, shadow, start, strides)

    def is_traced(self, tensor: Tensor) -> bool:
        """Return whether any number of the tensor depends on x, the context or a weight."""
        shadow = self.of_storage(tensor)
        if shadow is None or not tensor.numel():
            return False
        return isinstance(shadow, int) or bool(self._view(tensor).max() != CONSTANT)

    def read(self, tensor: Tensor) -> np.ndarray:
        """Return the id of each number of the tensor."""
        if self.of_storage(tensor) is None:
            return np.full((*tensor.shape, *[2] * tensor.is_complex()), CONSTANT)
        return self._view(tensor).copy()

    def write(self, tensor: Tensor, ids: np.ndarray | int) -> None:
        """Set the id of each number of the tensor. An integer stands for all those of that node."""
        if isinstance(ids, int):
            if tensor.is_contiguous() and tensor.nbytes == tensor.untyped_storage().nbytes():
                self.known[tensor.untyped_storage()] = ids
                return
            ids = ids_of(ids, np.arange(tensor.numel()))
        view = self._view(tensor)
        view[...] = ids.reshape(view.shape)
