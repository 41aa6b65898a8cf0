"""A trainable value that no optimiser can push to zero or below."""

import torch
from torch import Tensor, nn

# The square of exp(±40), and its reciprocal, are still finite in float32.
_LOG_LIMIT = 40.0


class Positive(nn.Module):
    """A positive tensor of any shape, trained through its logarithm: ``value = exp(log_value)``.

    Calling the module returns the value, in at least single precision. It saturates at exp(±40), about
    4e-18 and 2e17, so it stays positive and finite after any step.
    """

    def __init__(self, value: float | Tensor) -> None:
        super().__init__()
        log_value = torch.as_tensor(value).detach().log()
        if not (log_value.abs() <= _LOG_LIMIT).all():
            raise ValueError(f"expected a positive value between 1e-17 and 1e17, got {value}")
        self.log_value = nn.Parameter(log_value)

    def forward(self) -> Tensor:
        dtype = torch.promote_types(self.log_value.dtype, torch.float32)
        return self.log_value.to(dtype).clamp(-_LOG_LIMIT, _LOG_LIMIT).exp()

    def extra_repr(self) -> str:
        if self.log_value.numel() == 1 and not self.log_value.is_meta:
            return f"{self().item():.4g}"
        return f"shape={tuple(self.log_value.shape)}"
