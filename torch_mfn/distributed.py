"""Dividing work among the processes of `torch.distributed`. One process alone does it all."""

import atexit
import hashlib
import os
from collections.abc import Callable
from datetime import timedelta
from typing import Any, NamedTuple, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

Result = TypeVar("Result")
# How long a rank waits for the others. A simulator may take any time, and torchrun ends all ranks
# if one dies.
_PATIENCE = timedelta(days=365)


def take_own_gpu() -> None:
    """Under torchrun, make "cuda" mean this rank's GPU, unless the user has chosen another."""
    count = torch.cuda.device_count() if "LOCAL_RANK" in os.environ else 0
    if count > 1 and torch.cuda.current_device() == 0:
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]) % count)


class ProcessGroup(NamedTuple):
    """This process's rank among `size` processes that all run the same program."""

    rank: int = 0
    size: int = 1

    @staticmethod
    def of(distributed: bool) -> "ProcessGroup":
        """Return the default group, which is started here if torchrun has prepared one."""
        if not distributed:
            return ProcessGroup()
        if not dist.is_initialized():
            if "WORLD_SIZE" not in os.environ:
                raise RuntimeError(
                    "distributed=True needs a process group. Start the program with torchrun, or "
                    "call torch.distributed.init_process_group first."
                )
            take_own_gpu()
            dist.init_process_group("gloo", timeout=_PATIENCE)
            atexit.register(lambda: dist.destroy_process_group() if dist.is_initialized() else None)
        return ProcessGroup(dist.get_rank(), dist.get_world_size())

    @property
    def shard(self) -> slice:
        """The samples that this rank works on. They are interleaved, as hard ones lie together."""
        return slice(self.rank, None, self.size)

    def map_shards(self, work: Callable[[slice], Result]) -> list[tuple[slice, Result]]:
        """Call `work` on each rank's shard, and give every rank all shards with their results."""
        results = self.all_gather(lambda: work(self.shard))
        return [(slice(rank, None, self.size), result) for rank, result in enumerate(results)]

    def all_gather(self, work: Callable[[], Result]) -> list[Result]:
        """Return every rank's result. If one raises then all do, so that none waits for ever."""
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

    def broadcast(self, value: Result) -> Result:
        """Return rank 0's value, for decisions that a clock or rounding could make differently."""
        box = [value]
        if self.size > 1:
            dist.broadcast_object_list(box, 0)
        return box[0]

    def all_reduce(self, values: Tensor) -> Tensor:
        """Return the sum over all ranks, with no autograd history."""
        if self.size == 1:
            return values.detach().clone()
        # A group that the user started may serve GPUs alone.
        needs_gpu = "cpu:" not in dist.get_backend_config()
        if values.is_cuda if needs_gpu else values.is_cpu:
            total = values.detach().clone()
            dist.all_reduce(total)
            return total
        return self.all_reduce(values.to("cuda" if needs_gpu else "cpu")).to(values.device)

    def check_same(self, what: str, *tensors: Tensor | None) -> None:
        """Require that all ranks were given the same tensors, which the error calls `what`."""
        if self.size > 1 and len(set(self.all_gather(lambda: digest(*tensors)))) > 1:
            raise ValueError(
                f"The ranks were given different {what}. With distributed=True each must pass the "
                "whole batch, and gets the whole result. Seed any random draws alike."
            )


def digest(*tensors: Tensor | None) -> str:
    """Return a hash that is equal for tensors of equal shapes, dtypes and bytes."""
    state = hashlib.sha256()
    for tensor in tensors:
        state.update(repr(tensor if tensor is None else (tensor.shape, tensor.dtype)).encode())
        state.update(b"" if tensor is None else tensor.numpy(force=True).tobytes())
    return state.hexdigest()
