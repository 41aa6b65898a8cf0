"""PSFs from short strings, for the command line and for configs."""

import inspect
import math

from torch import Tensor

from .geometry import Size
from .models import MODELS, find_model
from .optics import widefield

# Beyond these bounds a value is a slip, and may not fit single precision.
_SMALLEST, _LARGEST = 1e-9, 1e6


def parse(text: str, *, size: Size | None = None) -> Tensor:
    """The PSF that ``model:value,value,...`` describes.

    Args:
        text: ``widefield`` or a name in ``MODELS``, then that model's arguments in order or by name. Examples
            are ``gaussian:2.0``, ``gaussian:1.5,2,30``, ``motion:15,angle=30``, and
            ``gaussian:1.5,sigma_z=3`` for a 3-D PSF.
        size: the PSF's size; one number, or one for each axis. The model chooses it unless it is given.

    Returns:
        A tensor ``(h, w)`` or ``(d, h, w)`` with sum 1.

    Raises:
        ValueError: the model is unknown, or the values or the size do not suit it.
    """
    name, _, listed = text.partition(":")
    model = find_model(name.strip().lower(), MODELS | {"widefield": widefield})
    signature = inspect.signature(model)
    names = [parameter for parameter in signature.parameters if parameter != "size"]
    try:
        ordered, named = read_values(listed, names)
        signature.bind(*ordered, **named)
        psf = model(*ordered, **named, size=size)
        if not psf.isfinite().all():
            raise ValueError("these values are too extreme to compute")
        return psf
    except (TypeError, ValueError) as error:
        raise ValueError(f"bad PSF {text!r}: {error}; {model.__name__} takes {', '.join(names)}") from None


def read_values(listed: str, names: list[str]) -> tuple[list[float], dict[str, float]]:
    """The numbers in ``1,2,name=3``: those in order, and those by one of the ``names``."""
    ordered: list[float] = []
    named: dict[str, float] = {}
    for item in listed.split(",") if listed.strip() else []:
        name, _, number = (part.strip() for part in item.rpartition("="))
        try:
            value = float(number)
        except ValueError:
            raise ValueError(f"{number!r} is not a number") from None
        if value and math.isfinite(value) and not _SMALLEST <= abs(value) <= _LARGEST:
            raise ValueError(f"{number} must be 0, or from {_SMALLEST:g} to {_LARGEST:g} in size")
        if not name:
            ordered.append(value)
        elif name not in names:
            raise ValueError(f"there is no parameter {name!r}")
        elif name in named:
            raise ValueError(f"{name} is given twice")
        else:
            named[name] = value
    return ordered, named
