"""Deconvolution layers with a fixed prior.

Their options are those of ``Solver.forward`` and ``Domain``, and each ``weight`` is trainable.
``iterations`` is 50 unless said otherwise, and under ``fixed_point`` or ``implicit`` as many as converge.
With ``stride``, the result lies on a grid that is so many times finer, and so does the PSF.
"""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ..autodiff import GradientMode
from ..backend.fusion import Compile
from ..operators.sampling import Stride
from ..problems import Observation, Problem
from ..problems.sensor import check_sensor
from ..solvers import ADMM, ConjugateGradient, RichardsonLucy, Wiener
from ..solvers.base import Solution, Solver
from ..terms import NonNegative, TotalVariation
from .base import Deconvolution, SolveOptions

_FILTER = Wiener()


class TVDeconvolution(Deconvolution):
    """x = argmin ½‖psf ∗ x − image‖² + weight · Σ|∇x|.

    This is total-variation (TV) deconvolution, which keeps edges sharp.

    Call it as ``layer(image, psf)`` on ``(B, C, H, W)`` or ``(B, C, D, H, W)``. It returns the restored
    image; ``forward`` gives the details.

    Args:
        weight: the first value of the prior's trainable weight: a positive number, or a tensor such as one
            for each image.
        iterations: the largest number of solver steps; 50 unless given. Under a ``"fixed_point"`` or
            ``"implicit"`` gradient the default is up to 2000, with a ``tolerance`` of 3e-6 in place of 0.
        tolerance: stop once a step changes the image by less than this fraction of its norm; 0 runs exactly
            ``iterations``.
        smoothing: rounds the absolute value off below this gradient, which makes the ``"implicit"`` gradient
            much cheaper.
        boundary: ``"unknown"`` treats the image as a crop of a larger scene. ``"circular"``, ``"reflect"``
            and ``"zero"`` assume what lies outside.
        gradient: how the solve is differentiated: ``"unrolled"``, ``"checkpointed"``, ``"truncated"``,
            ``"fixed_point"``, ``"implicit"``, or a ``core.GradientMode``.
        norm: ``"isotropic"``, ``"anisotropic"`` or ``"colour"``; see ``TotalVariation``.
        noise: the data term: ``"gaussian"``, ``"poisson"``, ``"poisson-gaussian"``, ``"robust"`` or ``"l1"``.
        sensor: numbers for the data term, such as ``{"gain": 2, "saturation": 4095}``; see ``Observation``.
        nonnegative: keep x ≥ 0.
        solver: ``ADMM()`` unless given.
        compile: whether to fuse the work between FFTs with ``torch.compile``. ``"auto"`` does so when the
            solve is long enough to repay compiling.
        check_finite: whether a call raises ``DivergenceError`` if the iterates stop being finite. Without it
            NaN is passed on.
        stride: the PSF and the result lie on a grid that is so many times finer than the image's; one number,
            or one for each axis.

    Raises:
        ValueError: an option is unknown or out of range, or ``sensor`` has an entry that TV cannot use.
            ``noise``, ``iterations`` and ``tolerance`` are checked at the first call.

    Example:
        >>> import torch
        >>> import deconv_torch as dt
        >>> sharp = torch.zeros(1, 1, 32, 32)
        >>> sharp[..., 8:24, 8:24] = 1
        >>> psf = dt.psf.gaussian(1.5)
        >>> blurred = dt.blur(sharp, psf)
        >>> layer = dt.nn.TVDeconvolution(weight=1e-3)
        >>> restored = layer(blurred, psf)
        >>> bool(dt.metrics.psnr(restored, sharp) > dt.metrics.psnr(blurred, sharp) + 3)  # in dB
        True
        >>> (restored - sharp).square().mean().backward()
        >>> [name for name, parameter in layer.named_parameters() if parameter.grad is not None]
        ['positive_weight.log_value']
    """

    def __init__(
        self,
        weight: float | Tensor = 1e-3,
        *,
        iterations: int | None = None,
        tolerance: float = 0.0,
        smoothing: float = 0.0,
        boundary: str = "unknown",
        gradient: str | GradientMode = "unrolled",
        norm: str = "isotropic",
        noise: str = "gaussian",
        sensor: Mapping[str, float] | None = None,
        nonnegative: bool = False,
        solver: Solver[Any, Any] | None = None,
        compile: Compile = "auto",
        check_finite: bool = True,
        stride: Stride = 1,
    ) -> None:
        options = SolveOptions(iterations, gradient, check_finite, tolerance, compile)
        super().__init__(solver or ADMM(), weight, options, boundary, stride)
        TotalVariation(weight, norm=norm, smoothing=smoothing)  # refuses bad options before the first call
        self.smoothing, self.norm, self.noise, self.nonnegative = smoothing, norm, noise, nonnegative
        self.couples_channels, self.sensor = norm == "colour", dict(sensor or {})
        check_sensor(self.sensor)
        if unused := self.sensor.keys() & {"gamma", "white", "high_band", "chroma_noise", "outliers"}:
            raise ValueError(f"a TV layer has no use for the sensor's {min(unused)}; deconvolve has")

    def problem(self, observation: Observation, weight: Tensor) -> Problem:
        prior = observation.total_variation(weight, norm=self.norm, smoothing=self.smoothing)
        return observation.problem(prior, constraint=NonNegative() if self.nonnegative else None)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, smoothing={self.smoothing}, norm={self.norm!r}, noise={self.noise!r}"


class WienerDeconvolution(Deconvolution):
    """x = argmin ½‖psf ∗ x − image‖² + ½ weight · ‖∇x‖².

    With a circular boundary and no mask, stride or weight map, this is one Wiener filter. Otherwise conjugate
    gradients solve it.

    Call it as ``layer(image, psf)`` on ``(B, C, H, W)`` or ``(B, C, D, H, W)``. It returns the restored
    image; ``forward`` gives the details.

    Args:
        weight: the first value of the prior's trainable weight: a positive number, or a tensor such as one
            for each image.
        iterations, tolerance, boundary, gradient, check_finite, stride: as for ``TVDeconvolution``.

    Raises:
        ValueError: ``weight``, ``boundary``, ``gradient`` or ``stride`` is invalid.

    Example:
        >>> import torch
        >>> import deconv_torch as dt
        >>> sharp = torch.zeros(1, 1, 32, 32)
        >>> sharp[..., 8:24, 8:24] = 1
        >>> psf = dt.psf.gaussian(1.5)
        >>> blurred = dt.blur(sharp, psf)
        >>> restored = dt.nn.WienerDeconvolution(weight=1e-4)(blurred, psf)
        >>> bool(dt.metrics.psnr(restored, sharp) > dt.metrics.psnr(blurred, sharp) + 3)  # in dB
        True
    """

    def __init__(
        self,
        weight: float | Tensor = 1e-2,
        *,
        iterations: int | None = None,
        tolerance: float = 0.0,
        boundary: str = "unknown",
        gradient: str | GradientMode = "unrolled",
        check_finite: bool = True,
        stride: Stride = 1,
    ) -> None:
        options = SolveOptions(iterations, gradient, check_finite, tolerance)
        super().__init__(ConjugateGradient(), weight, options, boundary, stride)

    def problem(self, observation: Observation, weight: Tensor) -> Problem:
        return observation.problem(observation.tikhonov(weight, gradient=True))

    def solve(self, problem: Any, check_finite: bool, iterations: int | None = None) -> Solution[Any]:
        if all(term.quadratic() for term in problem.terms):
            solution: Solution[Any] = _FILTER(problem, iterations=1, check_finite=check_finite)
            return solution
        return super().solve(problem, check_finite, iterations)


class RichardsonLucyDeconvolution(Deconvolution):
    """Richardson-Lucy iterations, 20 by default; negative pixels count as zero. It has no parameters.

    With A the blur and y the image, each iteration raises the Poisson likelihood::

        x ← x · Aᵀ(y / A x) / Aᵀ1

    Only stopping early keeps the noise down, so the ``"fixed_point"`` and ``"implicit"`` gradients rarely
    suit it.

    Call it as ``layer(image, psf)`` on ``(B, C, H, W)`` or ``(B, C, D, H, W)``. It returns the restored
    image; ``forward`` gives the details.

    Args:
        iterations, tolerance, boundary, gradient, compile, check_finite, stride: as for ``TVDeconvolution``,
            but with 20 iterations in place of 50.
        accelerate: whether to extrapolate between iterations; see ``solvers.RichardsonLucy``.

    Raises:
        ValueError: ``boundary``, ``gradient`` or ``stride`` is invalid.

    Example:
        >>> import torch
        >>> import deconv_torch as dt
        >>> sharp = torch.zeros(1, 1, 32, 32)
        >>> sharp[..., 8:24, 8:24] = 1
        >>> psf = dt.psf.gaussian(1.5)
        >>> blurred = dt.blur(sharp, psf)
        >>> restored = dt.nn.RichardsonLucyDeconvolution()(blurred, psf)
        >>> bool(dt.metrics.psnr(restored, sharp) > dt.metrics.psnr(blurred, sharp) + 3)  # in dB
        True
    """

    noise, usual_iterations = "poisson", 20

    def __init__(
        self,
        *,
        iterations: int | None = None,
        tolerance: float = 0.0,
        accelerate: bool = True,
        boundary: str = "unknown",
        gradient: str | GradientMode = "unrolled",
        compile: Compile = "auto",
        check_finite: bool = True,
        stride: Stride = 1,
    ) -> None:
        options = SolveOptions(iterations, gradient, check_finite, tolerance, compile)
        super().__init__(RichardsonLucy(accelerate=accelerate), None, options, boundary, stride)

    def problem(self, observation: Observation, weight: Tensor) -> Problem:
        return observation.problem(constraint=NonNegative())


class NNLSDeconvolution(Deconvolution):
    """Non-negative least squares: x = argmin ½‖psf ∗ x − image‖² + ½ weight · ‖x‖² over x ≥ 0.

    Call it as ``layer(image, psf)`` on ``(B, C, H, W)`` or ``(B, C, D, H, W)``. It returns the restored
    image; ``forward`` gives the details.

    Args:
        weight: the first value of the prior's trainable weight: a positive number, or a tensor such as one
            for each image.
        iterations, tolerance, boundary, gradient, compile, check_finite, stride: as for ``TVDeconvolution``.
        solver: ``ADMM()`` unless given. ``ForwardBackward(distance="entropy")`` is smooth at x = 0.

    Raises:
        ValueError: ``weight``, ``boundary``, ``gradient`` or ``stride`` is invalid.

    Example:
        >>> import torch
        >>> import deconv_torch as dt
        >>> sharp = torch.zeros(1, 1, 32, 32)
        >>> sharp[..., 8:24, 8:24] = 1
        >>> psf = dt.psf.gaussian(1.5)
        >>> blurred = dt.blur(sharp, psf)
        >>> restored = dt.nn.NNLSDeconvolution(weight=1e-3)(blurred, psf)
        >>> bool(dt.metrics.psnr(restored, sharp) > dt.metrics.psnr(blurred, sharp) + 3)  # in dB
        True
        >>> bool(restored.min() >= 0)
        True
    """

    def __init__(
        self,
        weight: float | Tensor = 1e-3,
        *,
        iterations: int | None = None,
        tolerance: float = 0.0,
        boundary: str = "unknown",
        gradient: str | GradientMode = "unrolled",
        solver: Solver[Any, Any] | None = None,
        compile: Compile = "auto",
        check_finite: bool = True,
        stride: Stride = 1,
    ) -> None:
        options = SolveOptions(iterations, gradient, check_finite, tolerance, compile)
        super().__init__(solver or ADMM(), weight, options, boundary, stride)

    def problem(self, observation: Observation, weight: Tensor) -> Problem:
        return observation.problem(observation.tikhonov(weight), constraint=NonNegative())
