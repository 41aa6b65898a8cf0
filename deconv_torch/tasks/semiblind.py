"""The semi-blind task: restore an image and its noisy PSF together."""

from ..backend.layout import Array, Device, as_tensor, psf_axes
from ..checks import given
from ..estimators.semiblind import SemiBlind
from ..progress import Progress, stage
from ..psf.diagnosis import require_usable
from .conclusion import conclude, running
from .inputs import Restoration, read_image, read_restoration
from .result import Result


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
    restoration: Restoration = "auto",
    boundary: str = "unknown",
    mask: Array | None = None,
    auto_mask: bool = True,
    origin: str = "auto",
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
        method: ``"auto"``, ``"seb-a"`` or ``"cseb-a"``, as described above.
        weight, psf_weight, fidelity: the factors in the energy above, in the image's own units and for a PSF
            with sum 1.
        noise_level, psf_noise_level: standard deviations, in the units of ``image`` and of ``psf_guess``.
        nonnegative: keep x ≥ 0; by default unless the image is clearly signed. The last stage of ``"auto"``
            does so only if asked or if the background is black, because the learned prior cannot.
        iterations, tolerance: of the joint solve; see ``deconvolve``.
        restoration: the ``method`` of ``deconvolve``, a dict of its options, or ``None`` for the PSF alone.
            Under ``"auto"``, the published methods return their own image.
        boundary, mask, auto_mask, origin, channel_axis, device, progress: as for ``deconvolve``.

    Returns:
        A ``Result`` whose ``psf`` has the size of ``psf_guess``, for each image that has its own.

    Raises:
        ValueError: the image or the mask is invalid as for ``deconvolve``, ``psf_guess`` does not fit the
            image, is not finite or has no positive value, or an option is unknown or out of range.
        TypeError: an array does not hold real numbers, or ``restoration`` is not a name, a dict or ``None``.
        DivergenceError: a solver diverged.

    Example:
        >>> import numpy as np
        >>> import deconv_torch as dt
        >>> sharp = dt.datasets.load(dt.datasets.photographs()["camera"], size=96)[0]
        >>> psf = dt.psf.gaussian(1.5, size=15).numpy()
        >>> guess = psf + 0.005 * np.random.default_rng(0).normal(size=psf.shape)
        >>> result = dt.deconvolve_semiblind(dt.blur(sharp, psf), guess, iterations=50, restoration=None)
        >>> bool(np.linalg.norm(result.psf - psf) < 0.7 * np.linalg.norm(guess - psf))
        True
    """
    shared = given(weight=weight, noise_level=noise_level, nonnegative=nonnegative)
    own = given(psf_weight=psf_weight, fidelity=fidelity, psf_noise_level=psf_noise_level)
    estimator = SemiBlind(method=method, iterations=iterations, tolerance=tolerance, **shared, **own)
    guess = as_tensor(psf_guess, "psf_guess")
    require_usable(guess, ndim := psf_axes(guess), positive_sum=False)
    layout, capture = read_image(image, ndim, mask, boundary, channel_axis, device, auto_mask, origin)
    layer = read_restoration(layout, restoration, **shared)
    if (guess := layout.psf(guess)).shape[1] > 1:
        capture, guess = capture.folded(), layout.fold_channels(guess)
    with running(layout, progress, "semi-blind") as report:
        estimates = estimator(capture, guess, stage(report, 0, 0.7))
        return conclude(layout, capture, estimates, layer, stage(report, 0.7, 1), anew=restoration != "auto")
