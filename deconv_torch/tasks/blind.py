"""The blind task: estimate a PSF, judge it, and restore the image with it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal

from ..backend.fusion import Compile
from ..backend.layout import Array, Device
from ..backend.precision import full_precision
from ..checks import given, one_of, refuse
from ..estimators import PSFEstimator
from ..estimators.blind import BlindDescent, BlindSearch
from ..measure.reading import read_sensor
from ..progress import Progress, stage
from .conclusion import conclude, running, warn_of_fixed_psf
from .inputs import Restoration, positive, read_image, read_restoration, read_size
from .result import Result

_USUAL = 31


def deconvolve_blind(
    image: Array,
    *,
    psf_size: int | Sequence[int] | Literal["auto"] | None = "auto",
    method: str = "auto",
    weight: float | None = None,
    norm: str | None = None,
    iterations: int | None = None,
    restoration: Restoration = "auto",
    sensor: Mapping[str, float | Array] | None = None,
    boundary: str = "unknown",
    mask: Array | None = None,
    auto_mask: bool = True,
    origin: str = "auto",
    compile: Compile = "auto",
    channel_axis: int | None = None,
    device: Device = None,
    progress: Progress = False,
) -> Result:
    """Estimate the blur of a 2-D image, and restore the image with it.

    ``"auto"`` searches coarse to fine with an L0 prior on the gradient and two small networks, and lets
    defocus, straight motion and a Gaussian compete with the PSF that it finds. It returns an image that seems
    sharp unchanged. Where ``params["confidence"]`` is low, it returns a mild result or the input, with a
    warning. Its PSF is held fixed in a gradient; ``nn.BlindDeconvolution`` differentiates its own.
    ``"prida"`` (Ravi, Mehta and Singh, "Robust Blind Deconvolution via Mirror
    Descent") and its baseline ``"alternating"`` minimise ½‖psf ∗ x − y‖² + weight · Σ|∇x| over a pyramid;
    they are much slower, and differentiable through their iterations. Each ends with ``deconvolve``.

    Args:
        image: ``(..., H, W)``. Channels, on axis −3, share a PSF; axes before them are separate images.
        psf_size: odd, and a little above the extent of the blur; one number or ``(h, w)``. ``"auto"``
            and ``None`` measure it, up to 161 or a third of the image; the other methods then take 31.
        method: ``"auto"``, ``"prida"`` or ``"alternating"``, as described above.
        weight: the weight of the TV, for an image whose peak is 1; 6e-4 by default. Not for ``"auto"``.
        norm: the norm of the TV; see ``deconvolve``. Not for ``"auto"``.
        iterations: the steps at each level of the pyramid; 1000 by default. Not for ``"auto"``.
        restoration: the ``method`` of ``deconvolve``, a dict of its options, or ``None`` for the PSF alone.
            With any value but ``"auto"``, a low confidence does not make the result milder.
        sensor, boundary, mask, auto_mask, origin, compile, channel_axis, device, progress: as for
            ``deconvolve``.

    Returns:
        A ``Result`` whose ``psf`` is ``(..., h, w)``, with its centre of mass within half a pixel of the
        middle. That is ``psf_size``, unless so lopsided a PSF needs more room once centred.

    Raises:
        ValueError: the image or the mask is invalid as for ``deconvolve``, ``psf_size`` is even or larger
            than the image, or an option is unknown, out of range or does not apply to the method.
        TypeError: an array does not hold real numbers, or ``restoration`` is not a name, a dict or ``None``.
        DivergenceError: a solver diverged.

    Example:
        >>> import deconv_torch as dt
        >>> sharp = dt.datasets.load(dt.datasets.photographs()["camera"], size=96)[0]
        >>> blurred = dt.blur(sharp, dt.psf.motion(7))
        >>> result = dt.deconvolve_blind(blurred, psf_size=11, restoration=None)  # the PSF alone
        >>> result.psf.shape
        (11, 11)
        >>> round(dt.psf.fwhm(result.psf)[1])  # the length of the streak
        7
    """
    one_of("method", method, ("auto", "prida", "alternating"))
    layout, capture = read_image(image, 2, mask, boundary, channel_axis, device, auto_mask, origin)
    layer = read_restoration(layout, restoration, compile=compile, sensor=sensor)
    capture, shape = replace(capture, sensor=read_sensor(layout, sensor or {})), capture.image.shape[2:]
    size = None if psf_size is None or psf_size == "auto" else read_size(psf_size, shape)
    weight = None if weight is None else float(positive(layout, weight, "weight"))
    settings = given(weight=weight, norm=norm, iterations=iterations)
    estimator: PSFEstimator = BlindSearch(size=size, fused=compile is True)
    if method == "auto":
        refuse(method, **settings)
    else:
        size = size or (min(_USUAL, min(shape) // 2 | 1),) * 2
        estimator = BlindDescent(size=size, method=method, fused=compile, **settings)
    with running(layout, progress, "blind") as report, full_precision(capture.image):
        estimates = estimator(capture, report=stage(report, 0, 0.7))
        estimates = estimates if restoration == "auto" else [replace(one, error=None) for one in estimates]
        warn_of_fixed_psf(estimates, "nn.BlindDeconvolution", capture.image)
        guard = method == restoration == "auto"
        return conclude(layout, capture, estimates, layer, stage(report, 0.7, 1), guard=guard)
