"""One sharp image, and a PSF for each frame, from frames of one scene."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ..backend.fusion import Compile
from ..backend.layout import Array, Device, as_tensor
from ..checks import given
from ..estimators.multiframe import Multiframe
from ..progress import Progress, stage
from ..scale.frames import fuse, restore_frames
from .conclusion import confidence_of, running, status_of, warn_of_fixed_psf
from .inputs import Restoration, read_image, read_restoration, read_size
from .result import Result


@dataclass(frozen=True, eq=False)
class MultiframeResult(Result):
    """A ``Result`` whose ``image`` is fused from all frames and whose ``psf`` is ``(F, h, w)``.

    Attributes:
        frames: each frame restored on its own and registered to the first, in the input's shape.
    """

    frames: Any = field(repr=False)


def deconvolve_multiframe(
    frames: Array,
    *,
    psf_size: int | Sequence[int] = 19,
    model: str = "gaussian",
    method: str = "auto",
    register: bool = True,
    weight: float | None = None,
    iterations: int | None = None,
    data_range: float | None = None,
    chunk_size: int | None = None,
    restoration: Restoration = "auto",
    boundary: str = "unknown",
    mask: Array | None = None,
    auto_mask: bool = True,
    origin: str = "auto",
    compile: Compile = "auto",
    channel_axis: int | None = None,
    device: Device = None,
    progress: Progress = False,
) -> MultiframeResult:
    """Restore one scene from frames = psfᵢ ∗ shifted scene + noise, with every PSF unknown.

    The methods differ in what the PSFs minimise:

    - ``"likelihood"``: the frames' negative log-likelihood under a Gaussian prior.
    - ``"prediction"``: from there, the error of predicting each frame from a joint restoration of the others.
    - ``"variance"``: the variance of the frames' separate TV restorations, as in Hintermüller and Wu,
      "Bilevel optimization for calibrating point spread functions in blind deconvolution".
      It is slow, and favours narrow PSFs.

    ``"auto"`` takes prediction for Gaussians, and the likelihood for free-form PSFs.

    Args:
        frames: ``(F, H, W)`` or ``(F, C, H, W)``, at least two, of equal exposure. Channels share a PSF.
        psf_size: odd, and a little above the extent of the widest blur; one number or ``(h, w)``.
        model: ``"gaussian"``, with two widths and an angle, or ``"free-form"``.
        method: ``"auto"``, ``"likelihood"``, ``"prediction"`` or ``"variance"``, as described above.
        register: find each frame's shift from the first. A free-form PSF keeps the fraction of a pixel.
        weight: the weight of the TV that restores a single frame, in its units; the paper's α. The fused
            image minimises the sum of all frames' misfits plus that TV.
        iterations: the most outer steps.
        data_range: the value of white, which the paper's constants take as 1; the frames' peak unless given.
        chunk_size: the frames that are restored at once; about four million pixels' worth unless given.
        restoration: the ``method`` of ``deconvolve``, a dict of its options, or ``None`` for the PSF alone.
        boundary, mask, auto_mask, origin, compile, channel_axis, device, progress: see ``deconvolve``.

    Returns:
        A ``Result`` whose ``image`` is fused from all frames and has the shape of one, and whose ``psf`` is
        ``(F, h, w)``. Its extra field ``frames`` holds each frame restored on its own and registered to the
        first. ``params`` has each frame's ``shift`` (down, right), and for Gaussians its ``sigma``,
        ``sigma_y`` and ``angle``. Gaussians from the likelihood or the prediction are differentiated
        implicitly; other PSFs are held fixed, with a warning.

    Raises:
        ValueError: there are fewer than two frames; they are invalid as for ``deconvolve``, have a side under
            16 pixels or barely overlap once registered; or an option is unknown or out of range.
        TypeError: an array does not hold real numbers, or ``restoration`` is not a name, a dict or ``None``.
        DivergenceError: a solver diverged.

    Example:
        >>> import numpy as np
        >>> import deconv_torch as dt
        >>> sharp = dt.datasets.load(dt.datasets.photographs()["astronaut"], size=128)[0]
        >>> frames = np.stack([dt.blur(sharp, dt.psf.gaussian(sigma)) for sigma in (1.0, 2.0)])
        >>> frames += 0.005 * np.random.default_rng(0).normal(size=frames.shape)
        >>> result = dt.deconvolve_multiframe(frames, restoration=None)
        >>> [round(sigma) for sigma in result.params["sigma"]]
        [1, 2]
    """
    shape = _shape_of(frames, channel_axis)
    layout, capture = read_image(frames, 2, mask, boundary, channel_axis, device, auto_mask, origin)
    if min(capture.image.shape[2:]) < 16:
        raise ValueError(f"frames need 16 pixels on each side; got {tuple(capture.image.shape[2:])}")
    capture = replace(capture, image=capture.filled())
    capture = capture.folded() if len(shape) == 3 else capture
    usual = {"method": "prediction" if model == "gaussian" else "likelihood"} if method == "auto" else {}
    options = given(model=model, method=method, register=register, weight=weight, iterations=iterations)
    options |= given(data_range=data_range, chunk_size=chunk_size) | usual
    estimator = Multiframe(size=read_size(psf_size, capture.image.shape[2:]), fused=compile, **options)
    layer = read_restoration(layout, restoration, weight=weight, compile=compile)
    chosen: dict[str, Any] = capture.fill_report() | usual
    with running(layout, progress, "multiframe") as report:
        (estimate,) = estimator(capture, report=stage(report, 0, 0.6))
        capture, chunk = estimate.registered, estimator.chunk(capture)
        warn_of_fixed_psf([estimate], 'model="gaussian" or nn.BlindDeconvolution', capture.image)
        image = each = fused = None
        if layer is not None and estimate.applied is not None:
            layer = layer.mapped(lambda x: x.transpose(0, 1) if len(layout.given) == 3 else x)
            alone = estimate.image if restoration == "auto" else None
            if alone is None:
                alone = restore_frames(layer, capture, estimate.applied, chunk, stage(report, 0.6, 1))
            fused = fuse(layer, capture, estimate.applied, chunk)
            alone, scene = capture.with_fill(alone), fused.image
            if capture.fill is not None:  # where one frame has fill, the others may have data
                scene = capture[:1].with_fill(scene).where(~capture.mask.any(0, keepdim=True), scene)
            chosen |= confidence_of(fused.params)
            image = layout.export(layout.restore(scene.expand_as(alone))[0].clone())
            each = layout.export(layout.restore(alone))
    outcome = status_of(estimate, fused), estimate.iterations, chosen | estimate.params, estimate.history
    return MultiframeResult(image, layout.export(estimate.psf[:, 0]), *outcome, each)


def _shape_of(frames: Array, channel_axis: int | None) -> tuple[int, ...]:
    """The shape of ``frames``, if they come first and are two or more."""
    shape = tuple(as_tensor(frames, "frames").shape)
    if len(shape) not in (3, 4) or shape[0] < 2:
        raise ValueError(
            f"frames must be (F, H, W) or (F, C, H, W) with at least two frames; got {shape}. "
            "For one image, use deconvolve_blind"
        )
    if channel_axis is not None and (len(shape) == 3 or channel_axis in (0, -4)):
        raise ValueError(f"channel_axis={channel_axis} does not fit frames of shape {shape}; they come first")
    return shape
