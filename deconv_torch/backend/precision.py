"""The floating-point types that work is done in."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor


def full_precision(x: Tensor) -> AbstractContextManager[Any]:
    """Suspend autocast on the device of ``x``: iterations amplify the rounding of half precision."""
    casting = not x.is_meta and torch.is_autocast_enabled(x.device.type)
    return torch.autocast(x.device.type, enabled=False) if casting else nullcontext()


def has_float64(device: torch.device) -> bool:
    """False for a device such as Apple's, which refuses that type."""
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True
