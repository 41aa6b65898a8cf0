"""Deconvolution layers whose prior is learned."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..autodiff import GradientMode
from ..backend.fusion import Compile
from ..operators import FilterBank
from ..operators.sampling import Stride
from ..problems import Observation, Problem
from ..solvers import ADMM
from ..solvers.base import Solver
from ..terms import Denoiser, Sparsity
from .base import Deconvolution, SolveOptions
from .plug import as_denoiser, needs_noise_level


class FilterBankDeconvolution(Deconvolution):
    """x = argmin ½‖psf ∗ x − image‖² + weight · Σᵢ ‖fᵢ ∗ x‖₁ with learned 2-D filters fᵢ = Σⱼ βᵢⱼ Bⱼ.

    Example 11 of Ochs, Ranftl, Brox and Pock, "Techniques for Gradient Based Bilevel Optimization with
    Nonsmooth Lower Level Problems". The Bⱼ are the cosine basis without its constant, and the β are the
    parameter ``coefficients``; a row's length is the paper's αᵢ.

    Call it as ``layer(image, psf)`` on ``(B, C, H, W)``. It returns the restored image; ``forward`` gives the
    details.

    Args:
        weight: the first value of the prior's trainable weight: a positive number, or a tensor such as one
            for each image.
        filters: the number of filters, from 1 to size² − 1. They start as the lowest frequencies of the
            basis.
        size: the side of each filter; odd, and at least 3.
        iterations, tolerance, boundary, gradient, compile, check_finite, stride: as for ``TVDeconvolution``,
            but with 30 iterations in place of 50.
        noise: the data term: ``"gaussian"``, ``"poisson"`` or ``"l1"``.
        solver: ``ADMM()`` unless given. The paper's is ``PrimalDual(dual_distance="entropy")``.

    Raises:
        ValueError: ``weight``, ``filters``, ``size``, ``boundary``, ``gradient`` or ``stride`` is invalid.

    Example:
        >>> import torch
        >>> import deconv_torch as dt
        >>> sharp = torch.zeros(1, 1, 32, 32)
        >>> sharp[..., 8:24, 8:24] = 1
        >>> psf = dt.psf.gaussian(1.5)
        >>> blurred = dt.blur(sharp, psf)
        >>> layer = dt.nn.FilterBankDeconvolution(filters=4)
        >>> restored = layer(blurred, psf)
        >>> bool(dt.metrics.psnr(restored, sharp) > dt.metrics.psnr(blurred, sharp) + 3)  # in dB
        True
        >>> layer.filters.shape
        torch.Size([4, 3, 3])
    """

    usual_iterations = 30

    def __init__(
        self,
        weight: float | Tensor = 3e-4,
        *,
        filters: int = 8,
        size: int = 3,
        iterations: int | None = None,
        tolerance: float = 0.0,
        boundary: str = "unknown",
        gradient: str | GradientMode = "unrolled",
        noise: str = "gaussian",
        solver: Solver[Any, Any] | None = None,
        compile: Compile = "auto",
        check_finite: bool = True,
        stride: Stride = 1,
    ) -> None:
        options = SolveOptions(iterations, gradient, check_finite, tolerance, compile)
        super().__init__(solver or ADMM(), weight, options, boundary, stride)
        if size < 3 or size % 2 == 0 or not 0 < filters < size**2:
            raise ValueError(
                f"need an odd size from 3 and 1 to size² − 1 filters; got {size=} and {filters=}"
            )
        self.size, self.noise = size, noise
        self.coefficients = nn.Parameter(torch.eye(filters, size**2 - 1))

    def reset_parameters(self) -> None:
        """Go back to the first filters, as after ``to_empty``."""
        nn.init.eye_(self.coefficients)

    @property
    def filters(self) -> Tensor:
        """The current filters, ``(filters, size, size)``."""
        beta = self.coefficients.to(torch.promote_types(self.coefficients.dtype, torch.float32))
        index = torch.arange(self.size, dtype=beta.dtype, device=beta.device)
        waves = torch.cos(math.pi / self.size * index[:, None] * (index + 0.5))
        waves = waves / waves.square().sum(1, keepdim=True).sqrt()
        by_frequency = sorted(itertools.product(range(self.size), repeat=2), key=sum)
        basis = torch.stack([waves[u, :, None] * waves[v] for u, v in by_frequency[1:]])
        return (beta[..., None, None] * basis).sum(1)

    def problem(self, observation: Observation, weight: Tensor) -> Problem:
        if observation.image.ndim != 4:
            raise ValueError("FilterBankDeconvolution takes 2-D PSFs only")
        reach = (self.size // 2,) * 2
        mask = observation.domain.interior(observation.image, reach, reach)
        bank = FilterBank(self.filters.to(observation.image))
        return observation.problem(Sparsity(observation.on_grid(weight), bank, mask=mask))


class UnrolledDeconvolution(Deconvolution):
    """Plug-and-play ADMM: each iteration applies ``prior`` to the estimate and then refits the data::

        z = prior(x + u),    u ← u + x − z,    x = argmin ½‖psf ∗ x − image‖² + ½ weight · ‖x − z + u‖²

    Call it as ``layer(image, psf)`` on ``(B, C, H, W)`` or ``(B, C, D, H, W)``. It returns the restored
    image; ``forward`` gives the details.

    Args:
        prior: a module or a function that maps ``(B, C, ...)`` to the same shape, such as a denoiser of
            deepinv. It sees the image with its margin, which is widened if it needs a multiple of some size.
            Its parameters train with the layer.
        weight: the first value of the trainable weight, which ties x to the prior's output; about (noise /
            the prior's noise level)².
        noise_level: the second argument of a prior that needs one, or whose ``sigma`` or ``noise_level`` is
            ``None`` by default; 0.05 unless given. To learn it, pass a module such as ``Positive``.
        iterations, tolerance, boundary, gradient, check_finite, stride: as for ``TVDeconvolution``, but with
            8 iterations in place of 50.

    Raises:
        TypeError: ``prior`` is not callable.
        ValueError: ``weight``, ``boundary``, ``gradient`` or ``stride`` is invalid. A call also raises it if
            the prior changes the shape, or if ``weight_map`` varies between pixels.

    Example:
        >>> import torch
        >>> import deconv_torch as dt
        >>> prior = torch.nn.Conv2d(3, 3, 3, padding=1)  # stands in for a denoising network
        >>> layer = dt.nn.UnrolledDeconvolution(prior, iterations=4)
        >>> restored = layer(torch.rand(2, 3, 32, 32), dt.psf.gaussian(1.5))
        >>> restored.square().mean().backward()
        >>> restored.shape, prior.weight.grad.shape
        (torch.Size([2, 3, 32, 32]), torch.Size([3, 3, 3, 3]))
    """

    couples_channels, usual_iterations, traced = True, 8, True  # so that the prior is compiled

    def __init__(
        self,
        prior: Callable[..., Tensor],
        weight: float | Tensor = 0.05,
        *,
        noise_level: float | nn.Module | None = None,
        iterations: int | None = None,
        tolerance: float = 0.0,
        boundary: str = "unknown",
        gradient: str | GradientMode = "unrolled",
        check_finite: bool = True,
        stride: Stride = 1,
    ) -> None:
        options = SolveOptions(iterations, gradient, check_finite, tolerance)
        super().__init__(ADMM(relaxation=1.0), weight, options, boundary, stride)
        if not callable(prior):
            raise TypeError(f"prior must be a module or a function; got a {type(prior).__name__}")
        if noise_level is None and needs_noise_level(prior):
            noise_level = 0.05
        self.prior, self.noise_level = prior, noise_level

    def problem(self, observation: Observation, weight: Tensor) -> Problem:
        if weight[0, 0].numel() > 1:
            raise ValueError("UnrolledDeconvolution takes one weight for each image, not a per-pixel map")
        level = getattr(self, "noise_level", None)  # a layer that release 0.1 pickled has none
        level = level() if isinstance(level, nn.Module) else level
        return observation.problem(Denoiser(as_denoiser(self.prior, level, observation), weight))
