"""Defocus, soft lenses and straight motion, as alternatives to the free-form PSF.

A family has a few parameters where the free-form PSF has hundreds, so it is the more exact when it fits.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...psf import disc, gaussian, motion
from ...psf.geometry import covariance
from .scores import psf_error
from .search import Candidate


class Tuning(NamedTuple):
    """Set by hand; ``docs/results.md`` names the data."""

    least_radius: float = 1.4  # of a disc, in pixels; a smaller one has hardly a zero in its spectrum
    ratio: float = 1.08  # between the radii that are tried first
    # In nats a pixel, a family may trail the free-form PSF by a, less b times its ``psf_error`` from that.
    allowance: tuple[float, float] = (0.002, 0.07)
    near: float = 0.03  # the largest such error at which a Gaussian is tried


TUNING = Tuning()


def likeliest(found: Candidate) -> tuple[Candidate, dict[str, Any]]:
    """``found``, or the family's member that explains its image as well; and that one's parameters."""
    size, free = found.psf.shape[2:], found.psf.cpu()  # only the likelihood is worth a device
    (minor, major), directions = torch.linalg.eigh(covariance(free))
    sigma, sigma_y = (math.sqrt(max(float(variance), 0.01)) for variance in (major, minor))
    angle = math.degrees(math.atan2(-directions[0, 1], directions[1, 1])) % 180
    candidates: list[tuple[float, Tensor, dict[str, Any]]] = []

    def enter(model: Any, **values: Tensor) -> dict[str, Any]:
        psfs = model(**values, size=size)[:, None]
        costs = torch.cat([found.cost(batch) for batch in psfs.to(found.psf).split(8)]).cpu()
        best = int(costs.argmin())
        params = {"psf_model": model.__name__} | {name: float(x[best]) for name, x in values.items()}
        distance = TUNING.allowance[1] * psf_error(psfs[best, None], free)[0]
        candidates.append((float(costs[best] + distance), psfs[best, None], params))
        return params

    if min(size) > 5:
        count = math.ceil(math.log((min(size) / 2 - 1) / TUNING.least_radius, TUNING.ratio))
        radii = TUNING.least_radius * TUNING.ratio ** torch.arange(count).to(free)
        radius = enter(disc, radius=radii)["radius"]
        enter(disc, radius=radius * TUNING.ratio ** free.new_tensor([-0.5, -0.25, 0.25, 0.5]))
    if sigma > 3 * sigma_y:
        steps = free.new_tensor([-1.0, -0.5, 0.0, 0.5, 1.0])
        length = enter(motion, length=sigma * 12**0.5 * 1.08**steps, angle=angle + 0 * steps)["length"]
        enter(motion, length=length + 0 * steps, angle=angle + steps * 60 / length)
    # The likelihood cannot tell how wide a Gaussian is, so that comes from the free-form PSF.
    widths = {"sigma": sigma, "sigma_y": sigma_y, "angle": angle}
    if psf_error(gaussian(sigma, sigma_y, angle, size=size).to(free)[None, None], free)[0] < TUNING.near:
        enter(gaussian, **{name: free.new_tensor([value]) for name, value in widths.items()})
    candidates.append((float(found.cost(found.psf)) + TUNING.allowance[0], free, {"psf_model": "free-form"}))
    _, psf, params = min(candidates, key=lambda candidate: candidate[0])
    return found._replace(psf=psf.to(found.psf)), params
