"""What a task returns."""

from dataclasses import dataclass, field
from typing import Any

from ..backend.layout import Array
from ..problems import Status


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of a task. Arrays are NumPy if the image was, else tensors on its device.

    Attributes:
        image: floating point, with the input's units and, without a ``stride``, its shape; never
            rescaled, and clipped only by a learned model where the sensor clipped. It is ``None`` under
            ``restoration=None``.
        psf: the PSF that was used or found, with sum 1.
        status: how the solve ended; ``status.advice`` says what to try next.
        iterations: the steps taken by the slowest image.
        params: every value that was chosen automatically, by name, as plain numbers and strings. A value
            that differs between images or channels is a nested list.
        history: lists that follow the solve, such as ``iteration`` and the relative ``change``.
    """

    image: Any = field(repr=False)
    psf: Array = field(repr=False)
    status: Status
    iterations: int
    params: dict[str, Any]
    history: dict[str, list[float]] = field(repr=False)

    @property
    def converged(self) -> bool:
        """Whether every image met a stopping test. A method that has none ends as ``COMPLETED``."""
        return self.status is Status.CONVERGED
