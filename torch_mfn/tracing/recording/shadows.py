"""Which scalar each number in a running program's memory is.

Every storage that the program fills from x has a shadow of ids. A view of the storage is the same
view of the shadow, so slices, reshapes and updates in place need no rules of their own.
"""

from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from torch_mfn.tracing.tape import CONSTANT


class Shadows:
    """The shadow of each storage, which lasts as long as the storage does."""

    def __init__(self) -> None:
        self.known: WeakKeyDictionary[torch.UntypedStorage, Tensor] = WeakKeyDictionary()

    def _view(self, tensor: Tensor) -> Tensor | None:
        if tensor.layout != torch.strided or tensor.untyped_storage() not in self.known:
            return None
        shadow = self.known[tensor.untyped_storage()]
        return shadow.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())

    def is_traced(self, tensor: Tensor) -> bool:
        """Return whether any number of the tensor depends on x, the context or a weight."""
        view = self._view(tensor)
        return view is not None and view.numel() > 0 and bool(view.max() != CONSTANT)

    def read(self, tensor: Tensor) -> Tensor:
        """Return the id of each number of the tensor."""
        view = self._view(tensor)
        return torch.full(tensor.shape, CONSTANT, device="cpu") if view is None else view.clone()

    def write(self, tensor: Tensor, ids: Tensor | np.ndarray | int) -> None:
        """Set the id of each number of the tensor."""
        storage = tensor.untyped_storage()
        if storage not in self.known:
            length = storage.nbytes() // tensor.element_size()
            self.known[storage] = torch.full((length,), CONSTANT, device="cpu")
        view, ids = self._view(tensor), torch.as_tensor(ids, device="cpu")
        assert view is not None
        view.copy_(ids.reshape(tensor.shape) if ids.ndim else ids)
