"""Multi-label segmentation by total variation."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..autodiff import GradientMode
from ..backend.fusion import Compile
from ..backend.layout import as_tensor
from ..operators import Gradient
from ..operators.base import spatial_axes
from ..problems import Problem
from ..psf import Positive
from ..solvers import PrimalDual
from ..terms import Linear, Simplex, SimplexEntropy, TotalVariation
from .arguments import is_empty, like_input, with_one_item
from .base import SolveOptions, SolverLayer

_STEP = 0.5


class _HalfEntropy(SimplexEntropy):
    """ψ(u) = ½ Σ u log u, which doubles the primal step and leaves the dual one as it is.

    It is still 1-strongly convex in ‖·‖₂, because a move d within the simplex has ‖d‖₁² ≥ 2‖d‖₂².
    """

    def descend(self, z: Tensor, move: Tensor) -> Tensor:
        return super().descend(z, 2 * move)


class TVSegmentation(SolverLayer):
    """u = argmin −⟨scores, u⟩ + weight · ‖W ∇u‖₁, with u on the simplex over the labels at each pixel.

    Model (23) of Ochs, Ranftl, Brox and Pock, "Techniques for Gradient Based Bilevel Optimization with
    Nonsmooth Lower Level Problems", whose cost is −scores. It runs their ergodic primal-dual method with
    entropies on both sides, so the output is smooth in the scores. ``W = exp(−contrast · |∇image|)`` makes a
    boundary cheap where the image has an edge. ``weight`` and ``contrast`` are trainable.

    The exact minimiser is mostly 0 or 1 with no gradient, so train through a finite number of iterations.
    For a network's logits, a ``weight`` of about half of ``iterations`` is a good start.

    Args:
        weight: the first value of the TV's weight. A larger one gives smoother regions.
        contrast: the first value of the factor in W.
        iterations: the number of solver steps.
        gradient, compile, check_finite: as for ``TVDeconvolution``.

    Raises:
        ValueError: ``weight`` or ``contrast`` is not positive, or ``gradient`` is unknown.

    Example:
        >>> import torch
        >>> import deconv_torch as dt
        >>> scores = torch.zeros(1, 2, 8, 8)
        >>> scores[:, 0, :, :4] = scores[:, 1, :, 4:] = 1  # label 0 on the left, label 1 on the right
        >>> scores[0, 1, 3, 1] = 2  # one pixel votes for the wrong label
        >>> probabilities = dt.nn.TVSegmentation()(scores)
        >>> scores.argmax(1)[0, 3].tolist(), probabilities.argmax(1)[0, 3].tolist()
        ([0, 1, 0, 0, 1, 1, 1, 1], [0, 0, 0, 0, 1, 1, 1, 1])
    """

    def __init__(
        self,
        weight: float | Tensor = 1.0,
        *,
        contrast: float = 5.0,
        iterations: int = 50,
        gradient: str | GradientMode = "unrolled",
        compile: Compile = "auto",
        check_finite: bool = True,
    ) -> None:
        solver = PrimalDual(step=_STEP, distance=_HalfEntropy((1,)), dual_distance="entropy", ergodic=True)
        super().__init__(solver, weight, SolveOptions(iterations, gradient, check_finite, compile=compile))
        self.positive_contrast = Positive(contrast)

    def forward(self, scores: Tensor, image: Tensor | None = None) -> Tensor:
        """Return label probabilities ``(B, labels, *shape)`` from scores of that shape, such as logits.

        Args:
            scores: ``(B, labels, H, W)`` or ``(B, labels, D, H, W)``; higher means more likely.
            image: ``(B, C, *shape)``, which gives the edge weights. Without it W = 1.

        Returns:
            The probabilities, which sum to 1 over the labels.

        Raises:
            ValueError: ``scores`` has neither 4 nor 5 axes, or ``image`` does not match it.
            DivergenceError: an input is not finite, if ``check_finite`` is set.
        """
        if scores.ndim not in (4, 5):
            raise ValueError(
                f"scores must be (B, labels, H, W) or (B, labels, D, H, W); got {tuple(scores.shape)}"
            )
        if is_empty(scores):
            return self.forward(with_one_item(scores), with_one_item(image))[:0]
        # In units of the weight, one step size suits every problem.
        cost = -as_tensor(scores, "scores") / self.weight.to(scores.device)
        edges = []
        for axis in spatial_axes(cost):
            inside = torch.arange(n := cost.shape[axis], device=cost.device) < n - 1
            edges.append(inside.to(cost.dtype).view([n if i == axis else 1 for i in range(cost.ndim)]))
        if image is not None:
            if image.shape[0] != scores.shape[0] or image.shape[2:] != scores.shape[2:]:
                raise ValueError(f"image {tuple(image.shape)} does not match scores {tuple(scores.shape)}")
            slopes = [(d.square().mean(1, keepdim=True) + 1e-12).sqrt() for d in Gradient()(image.to(cost))]
            weights = [(-self.positive_contrast() * slope).exp() for slope in slopes]
            edges = [edge * weight for edge, weight in zip(edges, weights, strict=True)]
        return like_input(self.run("", cost, *edges, shapes=[cost.shape])[0], scores)

    def compute(self, boundary: str, *tensors: Tensor, check_finite: bool) -> Sequence[Tensor]:
        cost, *edges = tensors
        terms = [Linear(cost), TotalVariation(1.0, norm="anisotropic", edges=tuple(edges))]
        uniform = torch.full_like(cost, 1 / cost.shape[1])
        return (self.solve(Problem(terms, uniform, constraint=Simplex((1,))), check_finite).image,)
