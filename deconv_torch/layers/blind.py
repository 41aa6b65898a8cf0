"""Layers that estimate the PSF as well as the image."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor, nn

from ..autodiff import GradientMode
from ..operators import Domain
from ..problems import Observation, SemiBlindProblem
from ..psf import Positive, centre_of_mass, gaussian, normalize
from ..psf.geometry import Size, as_shape
from ..psf.interpolation import cubic, linear, resampled
from ..solvers import ADMM, CSeBA
from ..solvers.base import gradient_mode
from ..solvers.soft_edges import SoftEdgeProblem, SoftEdges, StepParameters
from .arguments import arrange, arrange_image, is_empty, like_input, with_one_item
from .base import SolveOptions, SolverLayer

# All set by hand on the built-in photographs under generated shake: the ratio of the pyramid's levels, the
# side of the coarsest PSF, and the first settings at the coarsest level and at the finest.
_RATIO, _COARSEST = 0.5**0.5, 5
_FIRST = {
    "weight": (8e-3, 1e-3),
    "edge": (0.06, 0.07),
    "ridge": (0.1, 0.01),
    "roughness": (0.02, 0.03),
    "pruning": (0.06, 0.06),
    "step": (0.95, 0.9),
}
_THRESHOLDS = (0.4, 0.2, 0.09, 0.04)


class BlindDeconvolution(SolverLayer):
    """``image, psf = layer(blurred)``: an unrolled search for the PSF of each 2-D image, from coarse to fine.

    With c a cartoon of the image, whose few edges are sharp, each iteration takes a step on::

        c = argmin ‖k ∗ c − y‖² + price · #{∇c ≠ 0},    k = argmin ‖k ∗ ∇c − ∇y‖² + penalties, k ≥ 0

    as in Xu, Zheng and Jia, "Unnatural L0 Sparse Representation for Natural Image Deblurring", with smooth
    thresholds. The image is then x = argmin ½‖k ∗ x − y‖² + weight · Σ|∇x|. Every iteration has its own
    trainable price, thresholds, penalties and step, in ``settings``; ``weight`` trains too. For one
    photograph and no gradient, ``deconvolve_blind`` is the better choice.

    Args:
        psf_size: odd, and a little above the extent of the blur; one number or ``(h, w)``.
        weight: the first value of the TV's trainable weight, in the image's units.
        iterations: the steps of the search, shared among the levels.
        restoring_iterations: the steps of ADMM that then restore the image.
        boundary, check_finite: as for ``TVDeconvolution``.
        gradient: ``"unrolled"`` or ``"checkpointed"``. A search has no solution to differentiate.

    Raises:
        ValueError: ``psf_size`` is not odd, a number of iterations is below 1, ``gradient`` is
            ``"fixed_point"`` or ``"implicit"``, or another option is invalid.

    Example:
        >>> import torch
        >>> import deconv_torch as dt
        >>> image, psf = dt.nn.BlindDeconvolution(7, iterations=2)(torch.rand(2, 3, 32, 32))
        >>> image.shape, psf.shape
        (torch.Size([2, 3, 32, 32]), torch.Size([2, 1, 7, 7]))
    """

    def __init__(
        self,
        psf_size: Size,
        weight: float | Tensor = 2e-3,
        *,
        iterations: int = 20,
        restoring_iterations: int = 20,
        boundary: str = "unknown",
        gradient: str | GradientMode = "unrolled",
        check_finite: bool = True,
    ) -> None:
        _refuse_implicit(gradient)
        super().__init__(ADMM(), weight, SolveOptions(iterations, gradient, check_finite))
        self.psf_size, self.boundary = as_shape(psf_size, 2), Domain((), (), boundary).boundary
        if not all(k % 2 for k in self.psf_size) or min(iterations, restoring_iterations) < 1:
            raise ValueError(
                f"psf_size must be odd and the iterations positive; got {psf_size} and {iterations}"
            )
        self.restoring_iterations, self.search = restoring_iterations, SoftEdges()
        shares = [n / max(iterations - 1, 1) for n in range(iterations)]
        first = {name: [a * (b / a) ** share for share in shares] for name, (a, b) in _FIRST.items()}
        starts = first | {"thresholds": [_THRESHOLDS] * iterations}
        self.settings = nn.ModuleDict({name: Positive(values) for name, values in starts.items()})

    def forward(self, blurred: Tensor, *, mask: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Restore ``(B, C, H, W)``, where ``mask`` is true.

        Args:
            blurred: the images, ``(B, C, H, W)``.
            mask: true where a pixel is valid.

        Returns:
            The images, and their PSFs ``(B, 1, h, w)``, which have sum 1 and which the channels share. A
            PSF's centre of mass lies near its middle, which fixes where the image lies.

        Raises:
            TypeError: ``blurred`` is not a tensor.
            ValueError: the image is smaller than ``psf_size``, or the mask does not fit it.
            DivergenceError: the restoration is not finite, if ``check_finite`` is set.
        """
        if is_empty(blurred):
            image, psf = self.forward(with_one_item(blurred), mask=with_one_item(mask))
            return image[:0], psf[:0]
        layout, y = arrange_image(blurred, 2)
        if any(k > n for k, n in zip(self.psf_size, y.shape[2:], strict=True)):
            raise ValueError(f"psf_size={self.psf_size} is larger than the image, {tuple(y.shape[2:])}")
        masks = () if mask is None else ((layout.alongside(mask, "mask") != 0).expand_as(y),)
        shapes = [y.shape, (y.shape[0], 1, *self.psf_size)]
        image, psf = self.run("", y, layout.alongside(self.weight, "weight"), *masks, shapes=shapes)
        return like_input(layout.restore(image), blurred), like_input(psf, blurred)

    def compute(self, boundary: str, *tensors: Tensor, check_finite: bool) -> Sequence[Tensor]:
        image, weight, *masks = tensors
        mask = masks[0] if masks else None
        valid = None if mask is None else mask.all(1, keepdim=True).to(image)
        grey = (image if mask is None else image.where(mask, 0)).mean(1, keepdim=True)
        psf = self._search(_standardised(grey, valid), valid)
        observation = Observation(image, psf, boundary=self.boundary, mask=mask)
        problem = observation.problem(observation.total_variation(weight, norm="colour"))
        return self.solve(problem, check_finite, self.restoring_iterations).image, psf

    def _search(self, grey: Tensor, valid: Tensor | None) -> Tensor:
        values = {name: module().to(grey) for name, module in self.settings.items()}
        count, size = len(values["step"]), self.psf_size
        depth = min(max(round(math.log(_COARSEST / max(size), _RATIO)), 0), count - 1)
        levels = [depth - n * (depth + 1) // count for n in range(count)]
        psf = gaussian(grey.new_full((), 0.7), size=5).expand(grey.shape[0], 1, 5, 5)
        options = {"iterations": 1, "gradient": self.gradient, "check_finite": False, "compile": False}
        for level in range(depth, -1, -1):
            scale = _RATIO**level
            window = [(math.ceil(k * scale) + 2 * (level > 0)) | 1 for k in size]
            zoom = 1.0 if level == depth else 1 / _RATIO
            psf = normalize(resampled(psf, window, cubic, zoom=zoom, centre=centre_of_mass(psf, 2)).relu(), 2)
            mask = None if valid is None else _reduced(valid, scale) > 0.9
            observation = Observation(_reduced(grey, scale), psf, boundary=self.boundary, mask=mask)
            state = None
            for n in (n for n, own in enumerate(levels) if own == level):
                parameters = StepParameters(**{name: x[n] for name, x in values.items()})
                state = self.search(SoftEdgeProblem(observation, parameters), start=state, **options).state
            psf = psf if state is None else state.psf
        return psf

    def extra_repr(self) -> str:
        return f"psf_size={self.psf_size}, iterations={self.iterations}, boundary={self.boundary!r}"


def _standardised(grey: Tensor, valid: Tensor | None) -> Tensor:
    """``grey`` with a mean of 0 and a standard deviation of 0.2 over the valid pixels, and 0 elsewhere."""
    valid = grey.new_ones(1, 1, *grey.shape[2:]) if valid is None else valid
    weights = valid / valid.sum((2, 3), keepdim=True)
    centred = (grey - (weights * grey).sum((2, 3), keepdim=True)) * valid
    variance = (weights * (centred.square() + 1e-8 * grey.square() + 1e-20)).sum((2, 3), keepdim=True)
    return 0.2 * centred * variance.rsqrt()


def _reduced(image: Tensor, scale: float) -> Tensor:
    """The image at a smaller ``scale``, with its top left corner kept in place."""
    if scale == 1:
        return image
    size = [max(int(n * scale), 2) for n in image.shape[2:]]
    offsets = [(k // 2 + 0.5) / scale - (n // 2 + 0.5) for k, n in zip(size, image.shape[2:], strict=True)]
    centre = torch.stack([image.new_full((), offset) for offset in offsets])
    reduce = partial(resampled, size=size, kernel=linear, zoom=scale, centre=centre)
    return reduce(image) / reduce(torch.ones_like(image[:1]))


def _refuse_implicit(gradient: str | GradientMode) -> None:
    if gradient_mode(gradient).at_solution:
        raise ValueError(f"this layer does not run to a solution, so gradient={gradient!r} does not apply")


class _ScaledCSeBA(CSeBA):
    """``CSeBA`` with trainable factors on its automatic penalties for the image, the PSF and the data."""

    def __init__(self) -> None:
        super().__init__()
        self.factors = Positive([1.0, 1.0, 1.0])

    def _penalties(self, problem: SemiBlindProblem) -> tuple[Tensor, Tensor, Tensor]:
        (image, psf, data), factors = super()._penalties(problem), self.factors().to(problem.initial)
        return factors[0] * image, factors[1] * psf, factors[2] * data if problem.data.masked else data


class SemiBlindDeconvolution(SolverLayer):
    """``image, psf = layer(blurred, psf_guess)``: unrolled CSeB-A, from a noisy or inexact PSF.

    It takes steps on the energy of Buccini, Donatelli and Ramlau, "A Semi-blind regularization algorithm for
    inverse problems with application to image deblurring", over x and PSFs k on the simplex::

        ½‖k ∗ x − y‖² + weight · Σ|∇x| + ½ fidelity · ‖k − psf_guess‖² + psf_weight · Σ|∇k|

    with the term of ``SemiBlindProblem`` that offsets its preference for no blur. The weights, the two values
    of that term and the solver's penalties all train. The defaults suit values from 0 to 1 with 1% noise.

    Args:
        weight, psf_weight, fidelity: the first values of the factors above, in the image's units and for a
            PSF with sum 1.
        noise_level: the standard deviation of the image's noise, for that term.
        nonnegative: keep x ≥ 0.
        iterations, boundary, check_finite: as for ``TVDeconvolution``.
        gradient: ``"unrolled"``, ``"checkpointed"`` or ``"truncated"``.

    Raises:
        ValueError: a factor or ``noise_level`` is not positive, ``boundary`` is unknown, or ``gradient`` is
            not one of those three.

    Example:
        >>> import torch
        >>> import deconv_torch as dt
        >>> layer = dt.nn.SemiBlindDeconvolution(iterations=2)
        >>> image, psf = layer(torch.rand(2, 3, 32, 32), dt.psf.gaussian(1.0, size=7))
        >>> image.shape, psf.shape
        (torch.Size([2, 3, 32, 32]), torch.Size([2, 1, 7, 7]))
    """

    def __init__(
        self,
        weight: float | Tensor = 1e-3,
        *,
        psf_weight: float = 0.4,
        fidelity: float = 100.0,
        noise_level: float = 0.01,
        nonnegative: bool = False,
        iterations: int = 50,
        boundary: str = "unknown",
        gradient: str | GradientMode = "unrolled",
        check_finite: bool = True,
    ) -> None:
        _refuse_implicit(gradient)
        super().__init__(_ScaledCSeBA(), weight, SolveOptions(iterations, gradient, check_finite))
        self.boundary, self.nonnegative = Domain((), (), boundary).boundary, nonnegative
        starts = {"psf_weight": psf_weight, "fidelity": fidelity, "noise_level": noise_level}
        starts["certainty"] = 0.2  # w of ``SemiBlindProblem``'s uncertainty; stored layers use this name
        self.settings = nn.ModuleDict({name: Positive(value) for name, value in starts.items()})

    def forward(
        self, blurred: Tensor, psf_guess: Tensor, *, mask: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Restore ``(B, C, *shape)``. The arguments are those of the other layers; the guess may be signed.

        Args:
            blurred, psf_guess, mask: as ``image``, ``psf`` and ``mask`` of ``TVDeconvolution.forward``.

        Returns:
            The images, and their PSFs ``(B, 1 or C, *size)``, which are non-negative and have sum 1.

        Raises:
            TypeError: ``blurred`` is not a tensor.
            ValueError: the shapes do not fit, or ``psf_guess`` is a physics that changes the image's size.
            DivergenceError: the solver diverged or an input is not finite, if ``check_finite`` is set.
        """
        if is_empty(blurred):
            blurred, psf_guess, mask = map(with_one_item, (blurred, psf_guess, mask))
            image, psf = self.forward(blurred, psf_guess, mask=mask)
            return image[:0], psf[:0]
        layout, y, (guess, boundary, stride) = arrange(blurred, psf_guess, self.boundary, 1)
        if boundary == "valid" or stride != 1:
            raise ValueError("this layer keeps the image's size; pass the physics' filter in its place")
        masks = () if mask is None else ((layout.alongside(mask, "mask") != 0).expand_as(y),)
        shapes, weight = [y.shape, (y.shape[0], *guess.shape[1:])], layout.alongside(self.weight, "weight")
        image, psf = self.run(boundary, y, guess, weight, *masks, shapes=shapes)
        return like_input(layout.restore(image), blurred), like_input(psf, blurred)

    def compute(self, boundary: str, *tensors: Tensor, check_finite: bool) -> Sequence[Tensor]:
        image, guess, weight, *mask = tensors
        values = {name: module().to(image) for name, module in self.settings.items()}
        problem = SemiBlindProblem(
            Observation(image, guess, boundary=boundary, mask=mask[0] if mask else None),
            weight=weight,
            psf_weight=values["psf_weight"],
            fidelity=values["fidelity"],
            nonnegative=self.nonnegative,
            uncertainty=(values["noise_level"], values["certainty"]),
        )
        solution = self.solve(problem, check_finite)
        return solution.image, problem.project_psf(solution.state.psf)
