"""The semi-blind task: restore an image and its noisy PSF together."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...core import Observation, SemiBlindProblem
from ...core.layout import Array, Device, as_tensor, psf_axes
from ...errors import warn
from ...operators import Domain
from ...operators.domain import BOUNDARIES
from ...psf import check
from ...psf.diagnosis import require_usable
from ...solvers import CSeBA, SeBA
from ..blind.regions import richest
from ..inputs import check_numbers, choose, magnitude, read_image
from ..known_psf import deconvolve
from ..progress import Progress, Report, reporting, stage
from ..result import Result
from ..separately import separately
from ..statistics import describe, is_dark, is_signed, noise_level
from .measurement import Measurement, measure

# The fidelity, over the ratio of the two noise variances. At that ratio the functional prefers no blur.
_FIDELITY, _FIDELITY_WITH_UNCERTAINTY = 60.0, 10.0
# TV leaves less doubt about the image than the Wiener filter does; it acts as this multiple of its weight.
_CERTAINTY = 20.0
# The side of the part of a large image from which "auto" finds the PSF.
_SIDE = 256


def deconvolve_semiblind(
    image: Array,
    psf_guess: Array,
    *,
    method: str = "auto",
    weight: float | None = None,
    psf_weight: float | None = None,
    fidelity: float | None = None,
    noise_level: float | None = None,
    psf_noise_level: float | None = None,
    nonnegative: bool | None = None,
    iterations: int | None = None,
    tolerance: float | None = None,
    boundary: str = "unknown",
    mask: Array | None = None,
    channel_axis: int | None = None,
    device: Device = None,
    progress: Progress = False,
) -> Result:
    """Restore an image, and the PSF of which ``psf_guess`` is a noisy measurement.

    ``"seb-a"`` and ``"cseb-a"`` (Buccini, Donatelli and Ramlau, "A Semi-blind regularization algorithm for
    inverse problems with application to image deblurring") minimise, over x and PSFs k on the simplex::

        ½‖k ∗ x − y‖² + weight · Σ|∇x| + ½ fidelity · ‖k − psf_guess‖² + psf_weight · Σ|∇k|

    ``"auto"`` runs CSeB-A with a term that offsets this energy's preference for no blur (see
    ``SemiBlindProblem``), on the richest part of a large 2-D image, and ends with ``deconvolve``. Whatever is
    left at ``None`` is chosen from the data. Tensors are differentiated through the iterations, with the
    automatic choices and the denoised start as constants.

    Args:
        image: as for ``deconvolve``. Channels share a PSF unless ``psf_guess`` has one for each.
        psf_guess: as the PSF of ``deconvolve``, in any units. It may be negative and as large as the image.
        weight, psf_weight, fidelity: in the image's own units, for a PSF with sum 1.
        noise_level, psf_noise_level: standard deviations, in the units of ``image`` and of ``psf_guess``.
        nonnegative: keep x ≥ 0; by default unless the image is clearly signed. The last stage of ``"auto"``
            does so only if asked or if the background is black, because the learned prior cannot.
        iterations, tolerance: of the joint solve; see ``deconvolve``.
        boundary, mask, channel_axis, device, progress: as for ``deconvolve``.

    Returns:
        A ``Result`` whose ``psf`` has the size of ``psf_guess``, for each image that has its own.
    """
    choose("method", method, ("auto", "seb-a", "cseb-a"))
    choose("boundary", boundary, BOUNDARIES)
    check_numbers(iterations, weight=weight, psf_weight=psf_weight, fidelity=fidelity)
    check_numbers(None, noise_level=noise_level, psf_noise_level=psf_noise_level)
    guess = as_tensor(psf_guess, "psf_guess")
    ndim = psf_axes(guess)
    require_usable(guess, ndim, positive_sum=False)
    layout, y, valid = read_image(image, ndim, mask=mask, channel_axis=channel_axis, device=device)
    guess = layout.psf(guess)
    if guess.shape[1] > 1:
        y, guess, valid = layout.apart(y), layout.apart(guess), None if valid is None else layout.apart(valid)
    measured = [measure(psf, psf_noise_level) for psf in guess.split(1)]
    for measurement in measured:
        check(Domain.around(measurement.psf.shape[2:], guess.shape[2:]).embed(measurement.denoised), ndim)
    options = _Options(
        method, weight, psf_weight, fidelity, noise_level, nonnegative, iterations, tolerance, boundary
    )

    def work(item: slice, report: Report | None) -> Result:
        measurement = measured[item.start % len(measured)]
        result = _restore(y[item], None if valid is None else valid[item], measurement, options, report)
        psf = torch.as_tensor(result.psf)
        if psf_noise_level is None:
            result.params["psf_noise_level"] = float(measurement.noise * measurement.flux)
        if (
            psf - measurement.psf
        ).detach().square().mean() > 4 * measurement.noise**2 + 0.1 * psf.square().mean():
            warn("the PSF moved much further from psf_guess than its noise explains; raise `fidelity`")
        return replace(result, psf=Domain.around(psf.shape[2:], guess.shape[2:]).embed(psf))

    with reporting(progress, "semi-blind") as report:
        return separately(layout, len(y), work, report)


@dataclass(frozen=True)
class _Options:
    method: str
    weight: float | None
    psf_weight: float | None
    fidelity: float | None
    noise_level: float | None
    nonnegative: bool | None
    iterations: int | None
    tolerance: float | None
    boundary: str


def _restore(
    image: Tensor, mask: Tensor | None, measurement: Measurement, options: _Options, report: Report | None
) -> Result:
    """Restore one image ``(1, C, *shape)``."""
    if options.method != "auto":
        return _solve(image, mask, measurement, options, report)
    part, valid, boundary = image, mask, options.boundary
    if image.ndim == 4:
        part, valid = richest(image, mask, max(_SIDE, 3 * max(measurement.psf.shape)))
        boundary = boundary if part.shape == image.shape else "unknown"
    joint = _solve(part, valid, measurement, replace(options, boundary=boundary), stage(report, 0, 0.7))
    final = deconvolve(
        image,
        joint.psf,
        weight=options.weight,
        noise_level=options.noise_level if options.weight is None else None,
        nonnegative=is_dark(image, mask) if options.nonnegative is None else options.nonnegative,
        boundary=options.boundary,
        mask=mask,
        channel_axis=1,
        progress=stage(report, 0.7, 1) or False,
    )
    return replace(joint, image=final.image, params=joint.params | {"restoration": final.params["method"]})


def _solve(
    image: Tensor, mask: Tensor | None, measurement: Measurement, options: _Options, report: Report | None
) -> Result:
    """The joint solve, in units in which the image's peak is 1."""
    unit, automatic = float(magnitude(image)), options.method == "auto"
    seen = Observation(image / unit, measurement.psf, boundary=options.boundary, mask=mask)
    with torch.no_grad():
        given = options.noise_level
        noise = noise_level(seen.image, mask) if given is None else seen.image.new_full((1,), given / unit)
        scene = describe(seen.image, measurement.denoised, noise, exact=given is not None)
        sigma = float(scene.noise.mean())
        ratio = (sigma * unit / measurement.noise) ** 2
        fidelity = options.fidelity or ratio * (_FIDELITY_WITH_UNCERTAINTY if automatic else _FIDELITY)
        values = {
            "weight": options.weight or float(scene.tv_weight.mean()) * unit,
            "fidelity": fidelity,
            "psf_weight": options.psf_weight or fidelity * measurement.smoothing,
            "noise_level": float(noise.mean()) * unit,
            "nonnegative": not is_signed(seen.image, noise)
            if options.nonnegative is None
            else options.nonnegative,
            "iterations": options.iterations or (100 if automatic else 300),
            "tolerance": 1e-4 if options.tolerance is None else options.tolerance,
        }
    problem = SemiBlindProblem(
        seen,
        weight=values["weight"] / unit,
        psf_weight=values["psf_weight"] / unit**2,
        fidelity=fidelity / unit**2,
        nonnegative=bool(values["nonnegative"]),
        psf=measurement.denoised,
        uncertainty=(sigma, _CERTAINTY * float(scene.wiener_weight.mean())) if automatic else None,
    )
    solver = SeBA() if options.method == "seb-a" else CSeBA()
    solution = solver(
        problem, iterations=values["iterations"], tolerance=values["tolerance"], progress=report
    )
    params = {name: value for name, value in values.items() if getattr(options, name) is None}
    psf = problem.project_psf(solution.state.psf)
    return Result(solution.image * unit, psf, solution.status, solution.iterations, params, solution.history)
