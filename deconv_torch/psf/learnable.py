"""PSFs that train. Calling one returns the current PSF."""

import inspect
import math
from collections.abc import Callable, Collection, Sequence

import torch
from torch import Tensor, nn

from .diagnosis import require_usable
from .geometry import Size, as_shape, normalize
from .models import find_model
from .positive import Positive, Resettable, known

# The most mass that lifting a start's zeros may add.
_LIFT = 1e-3


class FreeFormPSF(Resettable):
    """A PSF with every entry free: ``psf = softmax(logits)``, so it is non-negative and sums to 1.

    Calling the module returns the PSF, in the shape of ``initial``. An entry's gradient is proportional to
    its value, which suits Adam better than plain SGD.

    Args:
        initial: a size, for a uniform start, or a tensor: ``(h, w)`` or ``(d, h, w)`` for one PSF, with
            ``(B, C)`` in front for several. Entries under a thousandth of the mean are lifted to that, so
            that they can grow.

    Raises:
        ValueError: the size is not positive, or the tensor does not have 2 to 5 axes, finite values and a
            positive sum.

    Example:
        >>> import deconv_torch as dt
        >>> dt.nn.FreeFormPSF(2)().tolist()
        [[0.25, 0.25], [0.25, 0.25]]
    """

    def __init__(self, initial: Tensor | Size) -> None:
        super().__init__()
        device = initial.device if isinstance(initial, Tensor) else torch.get_default_device()
        if not isinstance(initial, Tensor):
            shape = as_shape(initial, len(initial) if isinstance(initial, Sequence) else 2)
            initial = torch.ones(shape, device="cpu")
        if not 2 <= initial.ndim <= 5:
            raise ValueError(f"a PSF has 2 to 5 axes, got shape {tuple(initial.shape)}")
        self.ndim = initial.ndim if initial.ndim < 4 else initial.ndim - 2
        if not initial.is_meta:
            require_usable(initial, self.ndim)
        floor = _LIFT / math.prod(initial.shape[-self.ndim :])
        start = normalize(initial.detach(), self.ndim)
        self.logits = self.started_at(start.clamp_min(0).log().clamp_min(math.log(floor)), device)

    def forward(self) -> Tensor:
        return self.logits.flatten(-self.ndim).softmax(-1).reshape(self.logits.shape)

    def extra_repr(self) -> str:
        return f"shape={tuple(self.logits.shape)}"


class ParametricPSF(nn.Module):
    """A PSF model with trainable parameters: ``psf = model(**values, size=size)``.

    Calling the module returns the current PSF, and ``values()`` returns its parameters.

    Args:
        model: a name in ``psf.MODELS``, or any callable of the form above.
        size: the PSF's size; one number, or one for each axis.
        signed: the names of parameters that may become negative. The others stay positive, except for
            ``angle``.
        initial: the parameters to train, as keywords with their first values. The others keep the model's
            defaults.

    Raises:
        ValueError: the model's name is unknown, ``signed`` names a parameter that is not in ``initial``, or a
            first value is not finite, or not positive where it must be.
        TypeError: ``initial`` does not fit the model's arguments.

    Example:
        >>> import deconv_torch as dt
        >>> psf = dt.nn.ParametricPSF("motion", size=21, length=9.0, angle=30.0)
        >>> psf().shape
        torch.Size([21, 21])
        >>> {name: round(value.item(), 3) for name, value in psf.values().items()}
        {'length': 9.0, 'angle': 30.0}
    """

    def __init__(
        self,
        model: str | Callable[..., Tensor],
        *,
        size: Size,
        signed: Collection[str] = (),
        **initial: float | Tensor,
    ) -> None:
        super().__init__()
        self.model = find_model(model) if isinstance(model, str) else model
        self.size = size
        inspect.signature(self.model).bind(**initial, size=size)
        if unknown := set(signed) - set(initial):
            raise ValueError(f"signed names {sorted(unknown)}, but the parameters are {list(initial)}")
        self.learned = nn.ModuleDict()
        for name, value in initial.items():
            try:
                if name == "angle":
                    # Stored in radians, so that one learning rate suits it and the logarithms beside it.
                    self.learned[name] = _Signed(value, unit=math.degrees(1))
                else:
                    self.learned[name] = _Signed(value) if name in signed else Positive(value)
            except ValueError as error:
                raise ValueError(f"{name}: {error}") from None

    def values(self) -> dict[str, Tensor]:
        """The current parameters by name, in the model's units and with gradients."""
        return {name: value() for name, value in self.learned.items()}

    def forward(self) -> Tensor:
        return self.model(**self.values(), size=self.size)

    def extra_repr(self) -> str:
        return f"{getattr(self.model, '__name__', type(self.model).__name__)}, size={self.size}"


class _Signed(Resettable):
    """A trainable value of either sign, stored as a multiple of ``unit``."""

    def __init__(self, value: float | Tensor, unit: float = 1.0) -> None:
        super().__init__()
        self.unit = unit
        start, device = known(value)
        self.multiple = self.started_at(start / unit, device)
        if not (start.is_meta or start.isfinite().all()):
            raise ValueError(f"expected a finite value, got {value}")

    def forward(self) -> Tensor:
        return self.multiple * self.unit
