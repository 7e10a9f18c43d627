"""Muon for the convolutions, and AdamW for the rest.

On these nets Muon reaches a given loss in about half the steps of AdamW alone.
"""

from typing import Any

import torch


def _matrix(kernel: torch.Tensor) -> torch.Tensor:
    """A view of a channels-last kernel as a row per output, as torch's Muon takes only matrices."""
    return kernel.permute(0, 2, 3, 4, 1).flatten(1)


class Optimiser:
    def __init__(self, net: torch.nn.Module) -> None:
        named = {name: own for name, own in net.named_parameters() if own.requires_grad}
        inner = [n for n, p in named.items() if p.ndim > 1 and not n.startswith(("stem", "head"))]
        self._net, self._kernels = net, [named.pop(name) for name in inner]
        self._matrices = [_matrix(kernel.detach()).requires_grad_() for kernel in self._kernels]
        self._parts: tuple[torch.optim.Optimizer, ...] = (
            torch.optim.Muon(self._matrices, weight_decay=0.05, adjust_lr_fn="match_rms_adamw"),
            torch.optim.AdamW(named.values(), betas=(0.9, 0.99), weight_decay=0),
        )

    def step(self, loss: torch.Tensor, rate: float) -> None:
        self._net.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(self._net.parameters(), 1.0)
        for matrix, kernel in zip(self._matrices, self._kernels, strict=True):
            assert kernel.grad is not None and matrix.data_ptr() == kernel.data_ptr()
            matrix.grad = _matrix(kernel.grad)
        for part in self._parts:
            part.param_groups[0]["lr"] = rate
            part.step()

    def state(self) -> list[dict[str, Any]]:
        return [part.state_dict() for part in self._parts]

    def restore(self, state: list[dict[str, Any]]) -> None:
        for part, saved in zip(self._parts, state, strict=True):
            part.load_state_dict(saved)
