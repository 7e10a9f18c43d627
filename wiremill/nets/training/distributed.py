"""The processes that train one net together, as torchrun starts them. There may be only one."""

import os

import torch
from torch import distributed, nn

from wiremill.engine.workers import gpus
from wiremill.errors import WiremillError
from wiremill.nets.device import best_device


class ProcessGroup:
    def __init__(self) -> None:
        self.rank, self.size = int(os.getenv("RANK", 0)), int(os.getenv("WORLD_SIZE", 1))
        gpus.claim()
        self.device = best_device()
        if self.size > 1:
            if self.device.type == "cpu" and torch.cuda.is_available():
                raise WiremillError(
                    f"process {self.rank} has no GPU; start one for each usable GPU, "
                    "or set CUDA_VISIBLE_DEVICES to nothing to train on the CPU"
                )
            if self.device.type != "cpu":
                self.device = torch.device(self.device.type, int(os.getenv("LOCAL_RANK", 0)))
                torch.accelerator.set_device_index(self.device)
            distributed.init_process_group(distributed.get_default_backend_for_device(self.device))

    @property
    def leads(self) -> bool:
        """Whether this process is the one that writes."""
        return self.rank == 0

    def share(self, net: nn.Module) -> nn.Module:
        """`net`, with its gradients averaged over the processes."""
        return nn.parallel.DistributedDataParallel(net) if self.size > 1 else net

    def mean(self, value: torch.Tensor) -> float:
        total = value.detach().clone()
        if self.size > 1:
            distributed.all_reduce(total)
        return total.item() / self.size

    def leave(self) -> None:
        if self.size > 1:
            distributed.destroy_process_group()
