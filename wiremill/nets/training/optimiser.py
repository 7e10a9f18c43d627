"""Muon for the convolutions, and AdamW for the rest.

On these nets Muon reaches a given loss in about half the steps of AdamW alone.
"""

from typing import Any

import torch

from wiremill.nets.device import has_fast_bfloat16

_DECAY = 0.7  # the last share of a training, in which the learning rate falls to 0


def rate_share(progress: float, warm_up: float) -> float:
    """The share of the highest learning rate to use when the share `progress` is done."""
    return max(min(progress / warm_up, 1, (1 - progress) / _DECAY), 0)


class _Float32Muon(torch.optim.Muon):
    """Muon in float32, for CPUs that emulate the bfloat16 of torch's ten times more slowly.

    The method is that of Jordan et al. 2024, with the step size of Liu et al. 2025.
    """

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        a, b, c = group["ns_coefficients"]
        for matrix in group["params"]:
            velocity = self.state[matrix].setdefault("momentum_buffer", torch.zeros_like(matrix))
            velocity.lerp_(matrix.grad, 1 - group["momentum"])
            update = matrix.grad.lerp(velocity, group["momentum"])
            wide = update if len(update) <= update.shape[1] else update.T
            wide /= wide.norm().clamp(min=group["eps"])
            for _ in range(group["ns_steps"]):  # each brings the singular values nearer to 1
                gram = wide @ wide.T
                wide.copy_(a * wide + (b * gram + c * gram @ gram) @ wide)
            matrix.mul_(1 - group["lr"] * group["weight_decay"])
            matrix.sub_(update, alpha=0.2 * group["lr"] * max(matrix.shape) ** 0.5)


def _matrix(kernel: torch.Tensor) -> torch.Tensor:
    """A view of a channels-last kernel as a row per output, as torch's Muon takes only matrices."""
    return kernel.permute(0, 2, 3, 4, 1).flatten(1)


class Optimiser:
    def __init__(self, net: torch.nn.Module) -> None:
        named = {name: part for name, part in net.named_parameters() if part.requires_grad}
        inner = [n for n, p in named.items() if p.ndim > 1 and not n.startswith(("stem", "head"))]
        self._net, self._kernels = net, [named.pop(name) for name in inner]
        self._matrices = [_matrix(kernel.detach()).requires_grad_() for kernel in self._kernels]
        muon = torch.optim.Muon if has_fast_bfloat16(self._kernels[0].device) else _Float32Muon
        self._parts: tuple[torch.optim.Optimizer, ...] = (
            muon(self._matrices, weight_decay=0.05, adjust_lr_fn="match_rms_adamw"),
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
