"""What the layers share."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..autodiff import GradientMode, Residuals
from ..backend.fusion import Compile
from ..backend.internals import EAGER_IN_OPERATORS, exporting, transforming
from ..operators import Domain
from ..operators.sampling import Stride, repeated, spread, strides
from ..problems import Observation, Problem
from ..psf import Positive
from ..solvers.base import Solution, Solvable, Solver, gradient_mode
from ..terms.base import Scalar
from .arguments import arrange, is_empty, like_input, with_one_item
from .operator import Shapes, as_operator, register


class Tuning(NamedTuple):
    """The default solve for a gradient at the solution. ``docs/results.md`` gives that gradient's error."""

    iterations: int = 2000
    tolerance: float = 3e-6


TUNING = Tuning()


class SolveOptions(NamedTuple):
    """The options of ``Solver.forward`` that a layer fixes."""

    iterations: int | None
    gradient: str | GradientMode
    check_finite: bool
    tolerance: float = 0.0
    compile: Compile = False


class SolverLayer(nn.Module):
    """A layer that runs a solver.

    Attributes:
        usual_iterations: the default, unless the gradient is one of the solution. Those modes get as many as
            it takes to converge.
        traced: whether ``torch.compile`` unrolls the iterations into its graph.
        residuals: of the latest call's ``fixed_point`` or ``implicit`` gradient.
    """

    usual_iterations, check_finite, traced = 50, True, False

    def __init__(self, solver: Solver[Any, Any], weight: Scalar | None, options: SolveOptions) -> None:
        super().__init__()
        self.gradient, self.fused, self.check_finite = options.gradient, options.compile, options.check_finite
        iterations, tolerance = options.iterations, options.tolerance
        if gradient_mode(self.gradient).at_solution and iterations is None:
            iterations, tolerance = TUNING.iterations, tolerance or TUNING.tolerance
        self.iterations = self.usual_iterations if iterations is None else iterations
        self.solver, self.tolerance = solver, tolerance
        self.positive_weight = None if weight is None else Positive(weight)
        self.residuals = Residuals()
        register(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        register(self)  # a copy, or a layer that was unpickled

    @property
    def weight(self) -> Tensor:
        """The current weight. Its logarithm is the parameter, so it stays positive under any optimiser."""
        if self.positive_weight is None:
            raise AttributeError("weight")
        value: Tensor = self.positive_weight()
        return value

    def compute(self, boundary: str, *tensors: Tensor, check_finite: bool) -> Sequence[Tensor]:
        """The layer's work, on tensors ``(B, C, ...)``. A physics may bring a ``boundary`` of its own."""
        raise NotImplementedError

    def run(self, boundary: str, *tensors: Tensor, shapes: Shapes) -> Sequence[Tensor]:
        """``compute``, whose results have these ``shapes``. To ``torch.compile`` it is one operator."""
        if not torch.compiler.is_compiling():
            return self.compute(boundary, *tensors, check_finite=self.check_finite)
        if self.traced or exporting() or transforming() or not EAGER_IN_OPERATORS:
            return self.compute(boundary, *tensors, check_finite=False)
        waits = self.tolerance > 0 or gradient_mode(self.gradient).at_solution
        return as_operator(self, boundary, tensors, shapes, waits=waits)

    def solve(self, problem: Solvable, check_finite: bool, iterations: int | None = None) -> Solution[Any]:
        """Run the solver with this layer's options."""
        solution: Solution[Any] = self.solver(
            problem,
            iterations=iterations or self.iterations,
            tolerance=self.tolerance,
            gradient=self.gradient,
            compile=self.fused,
            check_finite=check_finite,
        )
        if not torch.compiler.is_compiling():
            self.residuals = solution.residuals
        return solution

    def extra_repr(self) -> str:
        return f"iterations={self.iterations}, tolerance={self.tolerance}, gradient={self.gradient!r}"


class Deconvolution(SolverLayer):
    """A layer ``sharp = layer(image, psf)``. A subclass gives the ``problem``."""

    noise = "gaussian"
    sensor: Mapping[str, float] | None = None
    couples_channels = False
    stride: Stride = 1

    def __init__(
        self,
        solver: Solver[Any, Any],
        weight: Scalar | None,
        options: SolveOptions,
        boundary: str,
        stride: Stride,
    ) -> None:
        super().__init__(solver, weight, options)
        strides(stride)
        self.boundary, self.stride = Domain((), (), boundary).boundary, stride

    def problem(self, observation: Observation, weight: Tensor) -> Problem:
        """The energy to minimise, with ``weight`` arranged to broadcast against ``(B, C, *shape)``."""
        raise NotImplementedError

    def forward(
        self,
        image: Tensor,
        psf: Tensor | nn.Module,
        *,
        mask: Tensor | None = None,
        weight_map: Tensor | None = None,
    ) -> Tensor:
        """Restore ``image``. Half precision is solved in float32 and returned as it came.

        Args:
            image: ``(..., H, W)``, or ``(..., D, H, W)`` for a 3-D PSF.
            psf: ``(h, w)``, ``(d, h, w)`` or ``(B or 1, C or 1, ...)`` of those; normalised to sum 1.
                Or a ``Blur``, ``BlurFFT`` or ``Downsampling`` physics of deepinv, which then also sets the
                boundary and the stride.
            mask: true where a pixel is valid.
            weight_map: factors on the weight, for each image or each pixel; negative ones count as zero.

        Returns:
            The restored image. It has the input's shape, with each spatial axis ``stride`` times as long.
            With a physics, it has the shape that the physics takes as input.

        Raises:
            TypeError: ``image`` is not a tensor, or ``psf`` is neither an array nor one of those physics.
            ValueError: the shapes do not fit, ``weight_map`` is given to a layer without a weight, or the
                layer's options do not suit its solver.
            DivergenceError: the solver diverged or an input is not finite, if ``check_finite`` is set.
        """
        if is_empty(image):
            image, psf, mask, weight_map = map(with_one_item, (image, psf, mask, weight_map))
            return self.forward(image, psf, mask=mask, weight_map=weight_map)[:0]
        layout, y, (kernel, boundary, stride) = arrange(image, psf, self.boundary, self.stride)
        if self.positive_weight is None and weight_map is not None:
            raise ValueError(f"{type(self).__name__} has no weight for weight_map to scale")
        weight = layout.alongside(y.new_ones(()) if self.positive_weight is None else self.weight, "weight")
        if weight_map is not None:
            weight = weight * layout.alongside(weight_map, "weight_map").relu()
        valid = None if mask is None else (layout.alongside(mask, "mask") != 0).expand_as(y)
        if not self.couples_channels:
            y, kernel, weight = (layout.fold_channels(x) for x in (y, kernel, weight))
            valid = None if valid is None else layout.fold_channels(valid)
        y, valid = spread(y, valid, stride)
        margins = [k - 1 if boundary == "valid" else 0 for k in kernel.shape[2:]]
        shape = [*y.shape[:2], *(n + margin for n, margin in zip(y.shape[2:], margins, strict=True))]
        masks = () if valid is None else (valid,)
        (x,) = self.run(boundary, y, kernel, repeated(weight, stride), *masks, shapes=[shape])
        return like_input(layout.restore(x), image)

    def compute(self, boundary: str, *tensors: Tensor, check_finite: bool) -> Sequence[Tensor]:
        image, psf, weight, *mask = tensors
        whole_scene = boundary == "valid"
        model: dict[str, Any] = {
            "noise": self.noise,
            "sensor": self.sensor,
            "mask": mask[0] if mask else None,
        }
        observation = Observation(image, psf, boundary="unknown" if whole_scene else boundary, **model)
        solution = self.solve(self.problem(observation, weight), check_finite)
        return (observation.domain.visible(solution.x) if whole_scene else solution.image,)

    def extra_repr(self) -> str:
        stride = "" if self.stride == 1 else f", stride={self.stride}"
        return f"{super().extra_repr()}, boundary={self.boundary!r}{stride}"
