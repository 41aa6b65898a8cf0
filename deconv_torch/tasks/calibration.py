"""The PSF that turns a reference into a capture."""

from collections.abc import Sequence
from dataclasses import replace

from ..backend.fusion import Compile
from ..backend.layout import Array, Device, as_tensor
from ..checks import given
from ..estimators.calibration import Calibration
from ..measure.valid import without_fill
from ..progress import Progress, stage
from .conclusion import conclude, plain, running, warn_of_fixed_psf
from .inputs import Restoration, read_image, read_restoration, read_size
from .result import Result


def calibrate_psf(
    image: Array,
    reference: Array,
    *,
    psf_size: int | Sequence[int] = 15,
    model: str = "free-form",
    method: str = "auto",
    register: bool = True,
    roughness: float | None = None,
    weight: float | None = None,
    balance: float | None = None,
    start: str | None = None,
    iterations: int | None = None,
    data_range: float | None = None,
    restoration: Restoration = "auto",
    boundary: str = "unknown",
    mask: Array | None = None,
    auto_mask: bool = True,
    origin: str = "auto",
    compile: Compile = "auto",
    channel_axis: int | None = None,
    device: Device = None,
    progress: Progress = False,
) -> Result:
    """Find the PSF in image = gain · (psf ∗ shifted reference) + offset, and restore the image with it.

    Both may be noisy. ``"least-squares"``, which ``"auto"`` takes, regresses the image on the reference with
    the reference's noise allowed for. ``"projected-gradient"``, ``"hybrid"`` and ``"single-level"`` are
    Algorithms 6.2, 5.5 and 6.3 of Hintermüller and Wu, "Bilevel optimization for calibrating point spread
    functions in blind deconvolution": they bring the TV restoration close to the reference, far more slowly.

    Args:
        image: ``(..., H, W)``. Leading axes are further pairs or channels, which all share the PSF.
        reference: the same scenes without blur, in the same shape.
        psf_size: odd, and a little above the extent of the blur; one number or ``(h, w)``.
        model: ``"free-form"``, or for least squares a name from ``psf.MODELS``.
        method: ``"auto"``, ``"least-squares"``, ``"projected-gradient"``, ``"hybrid"`` or ``"single-level"``,
            as described above.
        register: find the shift that centres the PSF. Otherwise any shift stays in the PSF.
        roughness: the weight of a free-form PSF's penalty ‖∇psf‖², the paper's β. Least squares chooses it on
            held-out pixels unless it is given.
        weight: the weight of the TV, in the image's units; the paper's α.
        balance: for ``"single-level"``, the weight λ of the reference.
        start: for the paper's methods, ``"dirac"`` as published, or ``"fit"``. From the least-squares fit,
            the bilevel methods keep the iterate that best predicts held-out pixels of the reference.
        iterations: the most outer steps of the paper's methods.
        data_range: the value of white, which their constants take as 1; the image's peak unless given.
        restoration: the ``method`` of ``deconvolve``, a dict of its options, or ``None`` for the PSF alone.
            Under ``"auto"``, the paper's methods return their own image.
        boundary: see ``deconvolve``. Least squares assumes none, so there it affects only the restored image.
        mask: true where a pixel is valid, in both images.
        auto_mask, origin, compile, channel_axis, device, progress: see ``deconvolve``.

    Returns:
        A ``Result`` whose ``psf`` is ``(h, w)``. The PSF of least squares is differentiable in both images;
        the others are held fixed, with a warning. ``params`` has each pair's ``shift`` (down, right),
        ``gain`` and ``offset``, and a model's parameters.

    Raises:
        ValueError: either image is invalid as for ``deconvolve``; the two differ in shape, are constant, do
            not correlate or are too small for ``psf_size``; or an option is unknown, out of range or does not
            apply to the method.
        TypeError: an array does not hold real numbers, or ``restoration`` is not a name, a dict or ``None``.
        DivergenceError: a solver diverged.

    Example:
        >>> import deconv_torch as dt
        >>> sharp = dt.datasets.load(dt.datasets.photographs()["camera"], size=64)[0]
        >>> blurred = dt.blur(sharp, dt.psf.gaussian(1.5))
        >>> result = dt.calibrate_psf(blurred, sharp, psf_size=13, model="gaussian", restoration=None)
        >>> round(result.params["sigma"], 1)
        1.5
    """
    layout, capture = read_image(image, 2, mask, boundary, channel_axis, device, auto_mask, origin)
    if (shape := tuple(as_tensor(reference, "reference").shape)) != layout.given:
        raise ValueError(f"the reference has shape {shape}, but the image {layout.given}")
    try:
        known = read_image(reference, 2, mask, boundary, channel_axis, layout.device, False, origin)[1]
    except ValueError as error:
        raise ValueError(str(error).replace("the image", "the reference")) from None
    known = without_fill(known, sharp=True) if auto_mask else known
    if known.fill is not None:
        valid = known.fill.isnan() if capture.mask is None else known.fill.isnan() & capture.mask
        capture = replace(capture, image=capture.image * valid, mask=valid)
    sharp = known.image
    size = read_size(psf_size, sharp.shape[2:])
    chosen = {"method": "least-squares"} if method == "auto" else {}
    options = given(model=model, method=method, register=register, roughness=roughness, weight=weight)
    options |= given(balance=balance, start=start, iterations=iterations, data_range=data_range)
    estimator = Calibration(reference=sharp, size=size, fused=compile, **{**options, **chosen})
    layer = read_restoration(layout, restoration, weight=weight, compile=compile)
    with running(layout, progress, "calibrate") as report:
        (estimate,) = estimator(capture, report=stage(report, 0, 0.8))
        shifts = estimate.params.pop("shift").reshape(*layout.leading, 2).tolist()
        params = plain(estimate.params, layout.leading) | chosen | {"shift": shifts}
        estimate = replace(estimate, params=params)
        warn_of_fixed_psf([estimate], 'method="least-squares"', capture.image, sharp)
        anew = restoration != "auto"
        result = conclude(layout, capture, [estimate], layer, stage(report, 0.8, 1), anew=anew)
    return replace(result, psf=result.psf.reshape(size))
