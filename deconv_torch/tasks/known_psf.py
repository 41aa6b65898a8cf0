"""Deconvolution with a known PSF."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from ..autodiff import GradientMode
from ..backend.fusion import Compile
from ..backend.layout import Array, Device, available
from ..backend.trees import map_tensors
from ..checks import given
from ..errors import warn
from ..learned import Model
from ..measure.measurement import magnitude
from ..measure.reading import read_psf
from ..operators.sampling import Stride, repeated, spread
from ..progress import Progress
from ..scale import restore
from .conclusion import plain, running
from .inputs import read_image, read_layer
from .result import Result

# An FFT in float32 errs by up to this share of the peak.
_ROUNDING = 1e-6


def deconvolve(
    image: Array,
    psf: Array,
    *,
    method: str = "auto",
    model: Model | None = None,
    weight: float | Array | None = None,
    noise: str = "gaussian",
    noise_level: float | Array | None = None,
    sensor: Mapping[str, float | Array] | None = None,
    background: float | Array | None = None,
    boundary: str = "unknown",
    stride: Stride = 1,
    nonnegative: bool | None = None,
    mask: Array | None = None,
    auto_mask: bool = True,
    origin: str = "auto",
    norm: str | None = None,
    voxel_size: Sequence[float] | None = None,
    accelerate: bool | None = None,
    iterations: int | None = None,
    tolerance: float | None = None,
    tile: int | None = None,
    psf_grid: bool = False,
    gradient: str | GradientMode = "unrolled",
    compile: Compile = "auto",
    channel_axis: int | None = None,
    device: Device = None,
    progress: Progress = False,
) -> Result:
    """Restore an image that a known PSF has blurred. Whatever is left at ``None`` is chosen from the data.

    With y the image and Gaussian noise, the methods minimise ½‖psf ∗ x − y‖² plus:

    - ``"tv"``: weight · Σ|∇x|, which keeps edges sharp.
    - ``"wiener"``: ½ weight · ‖∇x‖², the Wiener filter for a spectrum that falls like 1/frequency².
    - ``"tikhonov"``: ½ weight · ‖x − mean y‖², or ‖x‖² if x is non-negative or zero outside.

    ``"counts"`` is for cells and stars. It maximises the Poisson-Gaussian likelihood less weight · Σ|∇u|²/u
    (``terms.GoodRoughness``), where u ≥ 0 is the light above the background, and then restores the flux.
    ``"richardson-lucy"`` maximises the Poisson likelihood. Unless ``iterations`` or ``tolerance`` is given,
    it stops once the residual is as small as the noise, or levels off. ``"learned"`` runs a trained
    ``model`` on 2-D images. ``"auto"`` takes the shipped model for a photograph, and ``"counts"`` for a
    measurement; see ``origin``. Where an option rules that method out, it takes TV. The work is done by
    ``nn.AutoDeconvolution``.

    Whenever a weight or a stopping point is left open, the sensor is estimated and reported in
    ``params["sensor"]``. Hot pixels are then repaired, TV and the shipped model allow for clipping, and that
    model works in the light in which the blur acted. If the answer fails a check against the data, a milder
    one is returned, with a warning.

    Args:
        image: ``(..., H, W)``, or ``(..., D, H, W)`` for a 3-D PSF. Leading axes are separate images, the
            last of them the channels.
        psf: ``(h, w)``, ``(d, h, w)``, or ``(B or 1, C or 1, ...)`` of those. Its centre is ``size // 2``.
        method: ``"auto"``, ``"learned"``, ``"tv"``, ``"wiener"``, ``"tikhonov"``, ``"counts"`` or
            ``"richardson-lucy"``, as described above.
        model: from ``load_model``, in place of the shipped one. It implies ``method="learned"``.
        weight: the strength of the prior, in the image's own units: a number, one for each image, or for
            ``"tv"`` a per-pixel map.
        noise: the data term: ``"gaussian"``, or for ``"tv"`` also ``"poisson"`` (negative pixels count as
            zero), ``"poisson-gaussian"`` (photon and read noise), ``"robust"`` or ``"l1"`` (outliers).
        noise_level: the noise's standard deviation, from which the weight or the stopping point follows.
        sensor: what is known of it: any of ``noise_level``, ``high_band``, ``chroma_noise``, ``gain``,
            ``offset``, ``read_noise``, ``gamma``, ``white``, ``floor``, ``saturation`` and ``outliers``, as
            in ``{"gamma": 2.4, "saturation": 255}``. The manual's page on sensors defines them.
        background: a level, or a map, that is added after the blur. The result is without it.
        boundary: ``"unknown"`` treats the image as a crop of a larger scene. ``"circular"``, ``"reflect"``
            and ``"zero"`` assume what lies outside.
        stride: the PSF and the result lie on a grid that is so many times finer, with pixel i of the image at
            stride · i; one number, or one for each axis. Masks and maps are given on the image's own grid.
        nonnegative: keep x ≥ 0; the default under Poisson noise, and for counts that are not negative.
        mask: true where a pixel is valid. The others are filled in.
        auto_mask: also leave out constant frames, bars and fill that the blur cannot have made. Those pixels
            come back unchanged, and ``params["invalid_pixels"]`` counts them.
        origin: what recorded the image: ``"photograph"`` or ``"measurement"``. ``"auto"`` takes a volume for
            a measurement, and also integers of 16 bits and photon counts, unless they are in colour.
        norm: the norm of the TV: ``"isotropic"``, ``"anisotropic"`` or ``"colour"``, which couples the
            channels.
        voxel_size: the spacing on each spatial axis, in any one unit. ∇ then counts in the finest.
            Without it, ``"counts"`` takes planes to be two pixels apart.
        accelerate: whether Richardson-Lucy extrapolates; it does by default.
        iterations: the largest number of solver steps.
        tolerance: stop once a step changes the image by less than this fraction of its norm; 0 runs exactly
            ``iterations``.
        tile: the side of overlapping tiles. They start by themselves when memory is short; 0 forbids that.
        psf_grid: ``psf`` is ``(rows, columns, h, w)``, the PSFs at the middles of as many equal cells of the
            image, and the blur varies smoothly between them.
        gradient: how tensors are differentiated; see ``core.Solver.forward``. Automatic choices count as
            constants.
        compile: whether to fuse the work between FFTs with ``torch.compile``. ``"auto"`` does so when the
            solve is long enough to repay compiling.
        channel_axis: the channels' axis, if it is not the one before the spatial axes.
        device: where to compute. The result comes back on the image's device.
        progress: ``True`` for a bar, or a function that is called with the fraction that is done.

    Returns:
        A ``Result``. Its ``image`` has the input's shape and units, with each spatial axis ``stride`` times
        as long, and its ``params`` hold the automatic choices.

    Raises:
        ValueError: the shapes do not fit, a valid pixel is not finite, the PSF is not finite or has no
            positive sum, or an option is unknown, out of range or does not apply to the method.
        TypeError: an array does not hold real numbers, or ``model`` does not come from ``load_model``.
        DivergenceError: the solver diverged.

    Example:
        >>> import torch
        >>> import deconv_torch as dt
        >>> sharp = torch.zeros(32, 32)
        >>> sharp[8:24, 8:24] = 1
        >>> psf = dt.psf.gaussian(1.5)
        >>> blurred = dt.blur(sharp, psf)
        >>> result = dt.deconvolve(blurred, psf, method="tv", weight=1e-3)
        >>> result.image.shape
        torch.Size([32, 32])
        >>> bool(dt.metrics.psnr(result.image, sharp) > dt.metrics.psnr(blurred, sharp) + 10)  # in dB
        True
    """
    kernel, ndim = read_psf(psf)
    layout, capture = read_image(image, ndim, mask, boundary, channel_axis, None, auto_mask, origin)
    target = None if device is None else available(device)
    options = given(method=method, model=model, weight=weight, norm=norm, voxel_size=voxel_size)
    options |= given(noise=noise, noise_level=noise_level, sensor=sensor, background=background)
    options |= given(nonnegative=nonnegative, accelerate=accelerate, iterations=iterations)
    layer = read_layer(layout, tolerance=tolerance, tile=tile, gradient=gradient, compile=compile, **options)
    kernels = kernel.to(capture.image) if psf_grid else layout.psf(kernel)
    with running(layout, progress, "deconvolve") as report:
        fine = map_tensors(lambda x: repeated(x, stride), capture)
        values, valid = spread(capture.image, capture.mask, stride)
        layer = layer.mapped(lambda x: repeated(x, stride))
        fine = replace(fine, image=values, mask=valid)
        found = restore(layer, fine, kernels, report, grid=psf_grid, device=target)
        restored = fine.with_fill(found.image.to(values.device))
    method = found.params.get("method", method)
    poisson = method == "richardson-lucy" or (noise == "poisson" and method != "counts")
    if poisson and (count := int((capture.image < -_ROUNDING * magnitude(capture.image)).sum())):
        warn(f"{count} negative pixel(s) count as zero under Poisson noise")
    arrays = layout.export(layout.restore(restored)), layout.export(kernel)
    params = plain(found.params, layout.leading) | capture.fill_report()
    return Result(*arrays, found.status, found.iterations, params, found.history)
