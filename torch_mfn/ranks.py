"""Sharing work among the processes of torch.distributed. Alone, each of these does nothing."""

import atexit
import hashlib
import os
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

Result = TypeVar("Result")


class Ranks(NamedTuple):
    rank: int = 0
    size: int = 1

    @staticmethod
    def of(distributed: bool) -> "Ranks":
        """The default process group, which is started here if torchrun has prepared one."""
        if not distributed:
            return Ranks()
        if not dist.is_initialized():
            if "WORLD_SIZE" not in os.environ:
                raise RuntimeError(
                    "distributed=True needs a process group. Start the program with torchrun, or "
                    "call torch.distributed.init_process_group first."
                )
            dist.init_process_group("cpu:gloo,cuda:nccl" if torch.cuda.is_available() else "gloo")
            atexit.register(lambda: dist.destroy_process_group() if dist.is_initialized() else None)
        return Ranks(dist.get_rank(), dist.get_world_size())

    def share(self, total: int) -> slice:
        return slice(self.rank * total // self.size, (self.rank + 1) * total // self.size)

    def gather(self, work: Callable[[], Result]) -> list[Result]:
        """Every rank's result. If one raises then all do, where the others would wait forever."""
        if self.size == 1:
            return [work()]
        outcomes: list[Any] = [None] * self.size
        try:
            result = work()
        except Exception as error:
            dist.all_gather_object(outcomes, (None, f"{type(error).__name__}: {error}"))
            raise
        dist.all_gather_object(outcomes, (result, None))
        for rank, (_, failure) in enumerate(outcomes):
            if failure:
                raise RuntimeError(f"Rank {rank} raised {failure}")
        return [result for result, _ in outcomes]

    def agree(self, value: Result) -> Result:
        """Rank 0's value, for decisions that a clock or rounding could make differently."""
        if self.size == 1:
            return value
        box = [value]
        dist.broadcast_object_list(box, 0)
        return box[0]

    def total(self, values: Tensor) -> Tensor:
        values = values.detach().clone()
        if self.size > 1:
            dist.all_reduce(values)
        return values

    def check_same(self, what: str, *tensors: Tensor | None) -> None:
        if self.size > 1 and len(set(self.gather(lambda: digest(*tensors)))) > 1:
            raise ValueError(
                f"The ranks were given different {what}. With distributed=True each must pass the "
                "whole batch, and gets the whole result. Seed any random draws alike."
            )


def digest(*tensors: Tensor | None) -> str:
    """Equal for tensors of equal shapes and bytes."""
    state = hashlib.sha256()
    for tensor in tensors:
        state.update(repr(tensor if tensor is None else (tensor.shape, tensor.dtype)).encode())
        state.update(b"" if tensor is None else tensor.numpy(force=True).tobytes())
    return state.hexdigest()
