"""When a device's time goes on launching kernels and not on their work, and what follows from that.

A GPU's figures are derived from counts of operations and typical data sheets. None was measured.
"""

import torch
from torch import Tensor

# Eagerly, torch takes about 10 µs to launch an operation. In that time a GPU that moves 500 GB/s does a
# pointwise one, at 12 bytes a value, on this many values.
LAUNCH_BOUND = 400_000
_STEPS_BETWEEN_WAITS = 25
# Compiling takes about 20 s. Fusion spares a step of ADMM about 25 launches, or 250 µs.
_STEPS_TO_REPAY = 80_000
# On a CPU, fusion saves as much time as compiling takes at this many values × steps. That was measured.
_CPU_WORK_TO_REPAY = 2e9


def repays_compiling(values: float, steps: int, device: torch.device) -> bool:
    """Whether fusing ``steps`` steps on so many ``values`` saves more time than compiling takes."""
    if device.type == "cpu":
        return values * steps >= _CPU_WORK_TO_REPAY
    return device.type == "cuda" and max(values / LAUNCH_BOUND, 1) * steps >= _STEPS_TO_REPAY


def worth_waiting(x: Tensor, count: int) -> bool:
    """Whether to read back, after ``count`` steps on iterates like ``x``, if a loop may end.

    A CPU has nothing to wait for, and for large work a wait is cheaper than a step too many.
    """
    return x.is_cpu or x.numel() > LAUNCH_BOUND or count % _STEPS_BETWEEN_WAITS == 0
