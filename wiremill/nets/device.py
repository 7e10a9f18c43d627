"""Where a net runs, and in which precision."""

import torch

from wiremill.engine.workers import gpus


def best_device() -> torch.device:
    """The GPU that this process was given or has claimed, if any."""
    if gpus.held.gpu is not None:
        torch.backends.cudnn.allow_tf32 = False  # or float32 would be rounded to ten bits
        return torch.device("cuda", gpus.held.gpu)
    other = gpus.other_accelerator() and torch.accelerator.current_accelerator(check_available=True)
    return other or torch.device("cpu")


def has_fast_bfloat16(device: torch.device) -> bool:
    """Whether the hardware has bfloat16. Emulated, it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and bool(torch.cpu.get_capabilities().get("avx512_bf16"))


def working_dtype(device: torch.device, precision: str) -> torch.dtype:
    return torch.bfloat16 if precision == "auto" and has_fast_bfloat16(device) else torch.float32


def mixed_precision(device: torch.device, precision: str) -> torch.autocast:
    wanted = working_dtype(device, precision) == torch.bfloat16
    return torch.autocast(device.type, torch.bfloat16, wanted)
