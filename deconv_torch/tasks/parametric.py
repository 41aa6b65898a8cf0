"""The parametric task: find a PSF's few parameters, and restore the image with it."""

from collections.abc import Mapping, Sequence

from torch import Tensor, nn

from ..backend.layout import Array, Device
from ..checks import given, refuse
from ..estimators.parametric import Parametric
from ..progress import Progress, stage
from .conclusion import conclude, running, warn_of_fixed_psf
from .inputs import Restoration, read_image, read_restoration, read_size
from .result import Result


def deconvolve_parametric(
    image: Array,
    *,
    model: str | nn.Module = "gaussian",
    initial: Mapping[str, float] | None = None,
    psf_size: int | Sequence[int] | None = None,
    method: str = "auto",
    optimizer: str | None = None,
    jacobian: str | None = None,
    weight: float | None = None,
    nonnegative: bool | None = None,
    iterations: int | None = None,
    restoration: Restoration = "auto",
    boundary: str = "unknown",
    mask: Array | None = None,
    auto_mask: bool = True,
    origin: str = "auto",
    channel_axis: int | None = None,
    device: Device = None,
    progress: Progress = False,
) -> Result:
    """Estimate the parameters p of an image's PSF, and restore the image with it by ``deconvolve``.

    With x(p) the minimiser of ½‖psf(p) ∗ x − y‖² + ½ weight · ‖x‖² over x ≥ 0, the methods minimise:

    - ``"likelihood"``: the negative log-likelihood of the image's spectrum, assuming that the scene's
      spectrum follows a power law. It needs no solve.
    - ``"gcv"``: the generalised cross-validation of x(p) under a TV prior, from the likelihood's estimate.
    - ``"residual"``: ‖psf(p) ∗ x(p) − y‖², as in Cornelio, Loli Piccolomini and Nagy, "Constrained numerical
      optimization methods for blind deconvolution". It falls towards no blur, so the start and the stopping
      rule decide its answer.

    ``"auto"`` takes GCV for an object on black, where x ≥ 0 is a strong constraint, and otherwise the
    likelihood. The likelihood's PSF is differentiated implicitly. The others are held fixed, with a warning.

    Args:
        image: ``(..., H, W)``, or ``(..., D, H, W)`` for a 3-D model. Channels share a PSF.
        model: a name in ``psf.MODELS``, or a module that returns one PSF when called, such as a
            ``ParametricPSF``. Its trainable values should be of order 1; it is not changed.
        initial: for a named model, the parameters to fit and where they start: ``{"sigma": 2}`` is a round
            Gaussian. Otherwise all that shape a 2-D PSF are fitted, but a Gaussian whose widths come out
            within 15% of each other is fitted again as a round one.
        psf_size: for a named model, its odd window. By default as needed, up to 63 or half the image.
        method: ``"auto"``, ``"likelihood"``, ``"gcv"`` or ``"residual"``, as described above.
        optimizer: for ``"residual"``: ``"gauss-newton"``, the default, or ``"implicit-filtering"``.
        jacobian: how Gauss-Newton differentiates: ``"exact"``, ``"kaufman"``, ``"unconstrained"`` or
            ``"finite"``; see ``bilevel.VariableProjection.jacobian``.
        weight: the prior's weight under ``"gcv"`` and ``"residual"``, for an image whose peak is 1; chosen by
            GCV unless given.
        nonnegative: keep x ≥ 0. By default x(p) does, and the result does if the background is black.
        iterations: the most steps of each outer search.
        restoration: the ``method`` of ``deconvolve``, a dict of its options, or ``None`` for the PSF alone.
        boundary, mask, auto_mask, origin, channel_axis, device, progress: as for ``deconvolve``.

    Returns:
        A ``Result`` with the restored image and the fitted PSF. Its ``params`` hold the fitted parameters by
        name.

    Raises:
        ValueError: the image or the mask is invalid as for ``deconvolve``, ``initial`` does not fit the
            model, a module does not return one PSF or has no or too many trainable values, or an option is
            unknown, out of range or does not apply to the method.
        TypeError: an array does not hold real numbers, or ``model`` or ``restoration`` has the wrong type.
        DivergenceError: a solver diverged, or the objective is not finite.

    Example:
        >>> import numpy as np
        >>> import deconv_torch as dt
        >>> sharp = dt.datasets.load(dt.datasets.photographs()["camera"], size=96)[0]
        >>> blurred = dt.blur(sharp, dt.psf.gaussian(2.0))
        >>> blurred += 0.005 * np.random.default_rng(0).normal(size=sharp.shape)
        >>> result = dt.deconvolve_parametric(blurred, initial={"sigma": 1.0}, restoration=None)
        >>> round(result.params["sigma"])
        2
    """
    ndim = _axes(model, initial, psf_size)
    layout, capture = read_image(image, ndim, mask, boundary, channel_axis, device, auto_mask, origin)
    size = None if psf_size is None else read_size(psf_size, capture.image.shape[2:])
    options = given(initial=initial, size=size, optimizer=optimizer, jacobian=jacobian, weight=weight)
    options |= given(nonnegative=nonnegative, iterations=iterations)
    estimator = Parametric(model=model, method=method, **options)
    layer = read_restoration(layout, restoration, nonnegative=nonnegative)
    with running(layout, progress, "parametric") as report:
        estimates = estimator(capture, report=stage(report, 0, 0.8))
        warn_of_fixed_psf(estimates, 'method="likelihood" or nn.BlindDeconvolution', capture.image)
        return conclude(layout, capture, estimates, layer, stage(report, 0.8, 1))


def _axes(model: str | nn.Module, initial: Mapping[str, float] | None, psf_size: object) -> int:
    """The number of spatial axes of the model's PSF."""
    if isinstance(model, str):
        return 3 if initial and "sigma_z" in initial else 2
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a name or a module, such as nn.ParametricPSF; got {model!r}")
    refuse(type(model).__name__, "model", initial=initial, psf_size=psf_size)
    psf = model()
    if not isinstance(psf, Tensor) or psf.ndim not in (2, 3):
        raise ValueError("the model must return one PSF, a tensor (h, w) or (d, h, w)")
    return psf.ndim
