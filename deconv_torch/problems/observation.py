"""A blurred image and its PSF, set on a grid and ready to become a problem."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Any, TypeVar, cast

from torch import Tensor

from ..operators import Convolution, Domain, Gradient
from ..operators.base import spatial_axes
from ..operators.fourier import multiply
from ..terms import Constraint, GaussianData, L1Data, PoissonData, Term, Tikhonov, TotalVariation
from ..terms.base import Scalar, like
from ..terms.sensor import ClippedData, PoissonGaussianData, RobustData
from .problem import Problem
from .sensor import check_sensor

DATA_TERMS = {
    "gaussian": GaussianData,
    "poisson": PoissonData,
    "l1": L1Data,
    "poisson-gaussian": PoissonGaussianData,
    "robust": RobustData,
}
Init = TypeVar("Init", bound=Callable[..., None])


class Observation:
    """Builds the problem minₓ misfit(psf ∗ x, image) + priors.

    Args:
        image: ``(B, C, *shape)``.
        psf: ``(B or 1, C or 1, *size)``, used as it is.
        boundary: ``"unknown"``, ``"circular"``, ``"reflect"`` or ``"zero"``; see ``operators.Domain``.
        noise: ``"gaussian"``, ``"l1"``, ``"robust"``, ``"poisson-gaussian"``, or ``"poisson"``, under which
            negative pixels count as zero.
        mask: true where a pixel is valid. The others may hold anything.
        background: under Poisson noise, a level or a map that is added after the blur.
        voxel_size: the spacing on each axis, for the priors; see ``operators.Gradient``.
        sensor: ``"robust"`` needs its ``noise_level``. ``"poisson-gaussian"`` needs its ``gain``, and takes
            ``offset`` and ``read_noise``. At its ``floor`` and ``saturation`` any misfit is one-sided.
        margin: the pixels on each axis, both sides together, that an unknown boundary solves for. By default
            all that the PSF reaches. With fewer, its tails wrap around.

    Raises:
        ValueError: ``image`` and ``psf`` do not both have 4 or both 5 axes, ``noise`` or ``boundary`` is
            unknown, ``background`` is given without Poisson noise, or ``sensor`` is invalid or lacks what the
            noise needs.

    Example:
        >>> import torch
        >>> import deconv_torch as dt
        >>> sharp = torch.zeros(1, 1, 32, 32)
        >>> sharp[..., 8:24, 8:24] = 1
        >>> psf = dt.psf.gaussian(1.5)
        >>> blurred = dt.blur(sharp, psf)
        >>> observation = dt.core.Observation(blurred, psf[None, None])
        >>> problem = observation.problem(observation.total_variation(1e-3))
        >>> dt.solvers.ADMM()(problem, iterations=20).image.shape
        torch.Size([1, 1, 32, 32])
    """

    def __init__(
        self,
        image: Tensor,
        psf: Tensor,
        *,
        boundary: str = "unknown",
        noise: str = "gaussian",
        mask: Tensor | None = None,
        background: Tensor | None = None,
        voxel_size: Sequence[float] | None = None,
        sensor: Mapping[str, Scalar] | None = None,
        margin: Sequence[int] | None = None,
    ) -> None:
        if noise not in DATA_TERMS:
            raise ValueError(f"noise must be one of {', '.join(DATA_TERMS)}; got {noise!r}")
        if psf.ndim != image.ndim or image.ndim not in (4, 5):
            raise ValueError(
                f"image and psf must both be (B, C, ...); got {tuple(image.shape)} and {tuple(psf.shape)}"
            )
        self.psf, self.noise, self.mask = psf, noise, mask
        image = image.relu() if noise == "poisson" else image
        self.image = image if mask is None else fill(image, mask)
        reach = psf.shape[2:] if margin is None or boundary != "unknown" else [m + 1 for m in margin]
        self.domain = domain = Domain(image.shape[2:], reach, boundary)
        self.blur = Convolution(psf, domain.grid)
        self.voxel_size, self.background = voxel_size, 0.0 if background is None else self.on_grid(background)
        if background is not None and noise != "poisson":
            raise ValueError("only Poisson noise takes a background; subtract it from the image instead")
        check_sensor(sensor or {})
        sensor = {name: self.on_grid(value) for name, value in (sensor or {}).items()}
        own = _term_options(noise, sensor)
        own |= {} if background is None else {"background": self.background}
        observed = domain.embed(self.image)
        self.data = DATA_TERMS[noise](self.blur, observed, mask=domain.observed(image, mask), **own)
        if sensor.keys() & {"floor", "saturation"}:
            low = observed <= like(sensor.get("floor", -math.inf), observed)
            high = observed >= like(sensor.get("saturation", math.inf), observed)
            self.data = ClippedData(self.data, high=high, low=low)

    def on_grid(self, weight: Scalar) -> Scalar:
        """Continue a per-pixel map ``(B or 1, C or 1, *shape)`` over the margin; leave anything else."""
        if not isinstance(weight, Tensor) or all(n == 1 for n in weight.shape[2:]):
            return weight
        return self.domain.continued(weight.expand(-1, -1, *self.domain.shape))

    def total_variation(self, weight: Scalar, *, norm: str = "isotropic", smoothing: Scalar = 0.0) -> Term:
        """The TV prior for this boundary; see ``TotalVariation``."""
        weight, edges = self.on_grid(weight), self.domain.edges(self.image)
        return TotalVariation(weight, norm=norm, smoothing=smoothing, edges=edges, voxel_size=self.voxel_size)

    def tikhonov(self, weight: Scalar, *, gradient: bool = False) -> Term:
        """The prior ½ weight · ‖x‖², or ½ weight · ‖∇x‖², for this boundary."""
        weight = self.on_grid(weight)
        if gradient:
            return Tikhonov(weight, Gradient(self.voxel_size), mask=self.domain.edges(self.image))
        return Tikhonov(weight, mask=self.domain.observed(self.image) if self.domain.tied else None)

    def problem(self, *priors: Term, constraint: Constraint | None = None) -> Problem:
        """The data term plus ``priors``, started from the blurred image."""
        initial = self.domain.extend(self.image)
        if isinstance(self.background, Tensor):
            initial = (initial - self.background).relu()
        return Problem([self.data, *priors], initial, constraint=constraint, domain=self.domain)


def _term_options(noise: str, sensor: Mapping[str, Scalar]) -> dict[str, Any]:
    """What the data term for ``noise`` takes from the sensor."""
    if (needed := {"robust": "noise_level", "poisson-gaussian": "gain"}.get(noise)) and needed not in sensor:
        raise ValueError(f'noise="{noise}" needs the sensor\'s {needed}: pass sensor={{"{needed}": ...}}')
    if noise == "robust":  # at two deviations, Huber's estimate loses 1% of efficiency on Gaussian noise
        return {"threshold": 2 * sensor["noise_level"]}
    photons = ("gain", "offset", "read_noise") if noise == "poisson-gaussian" else ()
    return {name: sensor[name] for name in photons if name in sensor}


def accepts_seen(init: Init) -> Init:
    """Keep the released keyword ``seen`` as an alias of ``observation``."""

    @wraps(init)
    def aliased(*args: Any, **kwargs: Any) -> None:
        alias = {"observation": kwargs.pop("seen")} if "seen" in kwargs else {}
        init(*args, **alias, **kwargs)

    return cast(Init, aliased)


def fill(image: Tensor, mask: Tensor) -> Tensor:
    """Replace the pixels outside ``mask`` by a local average of those inside."""
    valid = mask.expand_as(image).bool()
    weights, known = valid.to(image.dtype), image.where(valid, 0)
    axes = spatial_axes(image)
    mean = known.sum(axes, keepdim=True) / weights.sum(axes, keepdim=True).clamp_min(1)
    # Where few pixels are valid, as on a finer grid, the average reaches just to the next ones.
    share = weights.mean(axes, keepdim=True)
    reach = (0.07 * share.clamp_min(1e-3) ** (-2 / len(axes))).clamp_max(4).where(share < 0.3, 4)
    gain = 1 / (1 + reach * Gradient().gram(image)).square()
    local = multiply(weights * (known - mean), gain) / (multiply(weights, gain).clamp_min(0) + 1e-4)
    return known.where(valid, mean + local)
