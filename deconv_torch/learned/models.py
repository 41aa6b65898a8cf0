"""The models that can be trained, saved and handed to ``deconvolve``. None depends on the image's units."""

import inspect
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn

from .. import psf as psfs
from ..backend.batch import fold_channels
from ..backend.fusion import untraced
from ..backend.trees import map_tensors
from ..layers.arguments import arrange, like_input
from ..layers.priors import FilterBankDeconvolution
from ..operators.sampling import spread
from ..problems import Observation
from ..problems.sensor import Sensor
from ..solvers.base import Solvable
from .camera_stages import CameraStages
from .model_input import ModelInput
from .recipe import GradientChoice, SolverChoice
from .stages import Stages


class Model(nn.Module):
    """A problem with trained parameters, and its solver. ``deconvolve(image, psf, model=model)`` runs it.

    Attributes:
        recipe: the plain data that builds it again.
        channels: how many it restores together.
        knows_sensor: whether it was trained on more of a ``Sensor`` than the level of white noise.
    """

    recipe: dict[str, Any]
    channels, knows_sensor = 1, False

    def __init__(self, solver: SolverChoice, gradient: GradientChoice) -> None:
        super().__init__()
        if gradient.at_solution and solver.step is not None:
            raise ValueError(
                f"a solution does not depend on the steps, so gradient={gradient.name} learns none"
            )
        self.solver, self.iterations, self.gradient = solver.build(), solver.iterations, gradient.build()

    def problem(self, inputs: ModelInput) -> Solvable:
        """What ``solver`` solves."""
        raise NotImplementedError

    def for_channels(self, count: int) -> "Model":
        """The model for images of ``count`` channels: this one, unless it has a partner for colour."""
        return self

    def own_psf(self) -> Tensor | None:
        """The PSF that the model has learned, if it learns one."""
        return None

    def values(self) -> dict[str, Any]:
        """The learned values that are few enough to read, as plain numbers."""
        names = {"weight": "weight", "solver.penalty.given": "penalty", "solver.step_size.given": "steps"}
        modules = dict(self.named_modules())
        return {shown: modules[name]().tolist() for name, shown in names.items() if name in modules}

    @untraced
    def forward(self, image: Tensor, psf: Tensor, noise_level: float | Tensor) -> Tensor:
        """Restore ``(..., H, W)`` as a layer does, under an unknown boundary.

        Args:
            psf: ``(h, w)`` or ``(B or 1, C or 1, h, w)``; normalised to sum 1.
            noise_level: the noise's standard deviation: a number, or one for each image.
        """
        layout, y, (kernel, _, stride) = arrange(image, psf, "unknown", 1)
        y, mask = spread(y, None, stride)
        level = layout.alongside(noise_level, "noise_level")[..., :1, :1]
        return like_input(layout.restore(self.restore(y, kernel, Sensor(noise_level=level), mask)), image)

    def restore(self, image: Tensor, psf: Tensor, sensor: Sensor, mask: Tensor | None = None) -> Tensor:
        """Restore ``(B, C, H, W)``, with a normalised PSF and the image's sensor."""
        shape, model = image.shape, self.for_channels(image.shape[1])
        if model.channels == 1:
            sensor = map_tensors(lambda x: fold_channels(x, shape[:2]), sensor)
            image, psf = fold_channels(image, shape[:2]), fold_channels(psf, shape[:2])
            mask = None if mask is None else fold_channels(mask, shape[:2])
        problem = model.problem(ModelInput(Observation(image, psf, mask=mask), sensor))
        found: Tensor = model.solver(problem, iterations=model.iterations, gradient=model.gradient).image
        return found.reshape(shape)


class StagesModel(Model):
    """The networks of ``Stages``, after the chosen solver's start."""

    def __init__(self, solver: SolverChoice, gradient: GradientChoice, *, stages: int, width: int) -> None:
        if gradient.at_solution:
            raise ValueError(f"model=stages has no fixed point for gradient={gradient.name}; use unrolled")
        super().__init__(solver, gradient)
        self.solver, self.iterations = Stages(stages, width, self.solver, self.iterations), stages

    def problem(self, inputs: ModelInput) -> Solvable:
        return inputs


class CameraModel(Model):
    """The networks of ``CameraStages``, for 1 or 3 ``channels``, after the chosen solver's start.

    Attributes:
        colour: the shipped grey model hands images of three channels to this one.
    """

    knows_sensor = True

    def __init__(
        self, solver: SolverChoice, gradient: GradientChoice, *, channels: int, stages: int, width: int
    ) -> None:
        if gradient.at_solution:
            raise ValueError(f"model=camera has no fixed point for gradient={gradient.name}; use unrolled")
        super().__init__(solver, gradient)
        self.solver = CameraStages(channels, stages, width, self.solver, self.iterations)
        self.iterations, self.channels = stages, channels
        self.colour: Model | None = None

    def for_channels(self, count: int) -> Model:
        if self.colour is not None and count == 3:
            return self.colour
        if self.channels not in (1, count):
            raise ValueError(f"this model restores images of 3 channels; the image has {count}")
        return self

    def problem(self, inputs: ModelInput) -> Solvable:
        return inputs


class TVModel(Model):
    """TV. Its learned ``weight`` and fixed ``smoothing`` are multiples of noise² / contrast."""

    def __init__(
        self, solver: SolverChoice, gradient: GradientChoice, *, weight: float, smoothing: float
    ) -> None:
        super().__init__(solver, gradient)
        if not (weight > 0 and smoothing >= 0):
            raise ValueError(f"need model.weight > 0 and model.smoothing ≥ 0; got {weight} and {smoothing}")
        self.weight, self.smoothing = psfs.Positive(float(weight)), smoothing

    def problem(self, inputs: ModelInput) -> Solvable:
        return inputs.total_variation(self.weight().to(inputs.initial), self.smoothing)


class PSFModel(TVModel):
    """TV with a free-form PSF of side ``size``, which starts as the model ``start``."""

    def __init__(
        self,
        solver: SolverChoice,
        gradient: GradientChoice,
        *,
        weight: float,
        smoothing: float,
        start: str,
        size: int,
    ) -> None:
        super().__init__(solver, gradient, weight=weight, smoothing=smoothing)
        with torch.device("cpu"):  # also if the model is built on the meta device
            guess = psfs.parse(start)
        if guess.ndim != 2 or size < 1 or size % 2 == 0:
            raise ValueError(f"need a 2-D model.start and an odd model.size; got {start!r} and {size}")
        rows, columns = (size // 2 - n // 2 for n in guess.shape)
        self.psf = psfs.FreeFormPSF(nn.functional.pad(guess, (columns, columns, rows, rows)))

    def own_psf(self) -> Tensor:
        psf: Tensor = self.psf()
        return psf


class WeightMapModel(TVModel):
    """A network around the TV layer: it reads the blurred image and sets the weight of each pixel."""

    def __init__(
        self, solver: SolverChoice, gradient: GradientChoice, *, weight: float, smoothing: float, width: int
    ) -> None:
        super().__init__(solver, gradient, weight=weight, smoothing=smoothing)
        if width < 1:
            raise ValueError(f"model.width must be positive; got {width}")
        last = nn.Conv2d(width, 1, 3, padding=1, bias=False)
        nn.init.zeros_(last.weight)
        middle = nn.Conv2d(width, width, 3, padding=2, dilation=2)
        self.network = nn.Sequential(nn.Conv2d(2, width, 5, padding=2), nn.ReLU(), middle, nn.ReLU(), last)

    def problem(self, inputs: ModelInput) -> Solvable:
        image = inputs.observation.image
        slopes = [image.diff(dim=axis, append=image.narrow(axis, -1, 1)) / inputs.contrast for axis in (2, 3)]
        maps = torch.stack(slopes, 2).flatten(0, 1).to(self.weight.log_value.dtype)
        factor = self.weight() * (3 * self.network(maps).float().tanh()).exp()
        return inputs.total_variation(factor.to(image).view_as(image), self.smoothing)


class FilterBankModel(Model):
    """The prior of ``FilterBankDeconvolution``, with a ``weight`` in units of noise² / contrast."""

    def __init__(
        self, solver: SolverChoice, gradient: GradientChoice, *, weight: float, filters: int, size: int
    ) -> None:
        super().__init__(solver, gradient)
        self.bank = FilterBankDeconvolution(float(weight), filters=filters, size=size)

    def problem(self, inputs: ModelInput) -> Solvable:
        return self.bank.problem(inputs.observation, self.bank.weight.to(inputs.initial) * inputs.weight)


KINDS: dict[str, type[Model]] = {
    "stages": StagesModel,
    "camera": CameraModel,
    "tv": TVModel,
    "psf": PSFModel,
    "weight_map": WeightMapModel,
    "filter_bank": FilterBankModel,
}


def build_model(model: Mapping[str, Any], solver: SolverChoice, gradient: GradientChoice) -> Model:
    """An untrained model. ``model`` holds its ``kind``, one of ``KINDS``, and exactly that kind's options."""
    options = dict(model)
    kind = options.pop("kind", None)
    if not isinstance(kind, str) or kind not in KINDS:
        raise ValueError(f"model.kind must be one of {', '.join(KINDS)}; got {kind!r}")
    parameters = inspect.signature(KINDS[kind]).parameters.values()
    types = {p.name: p.annotation for p in parameters if p.kind is p.KEYWORD_ONLY}
    for name in options.keys() - types.keys():
        raise ValueError(f"unknown key 'model.{name}'; a {kind} model has {', '.join(types)}")
    for name, wanted in types.items():
        if type(options.get(name)) not in ((int, float) if wanted is float else (wanted,)):
            raise ValueError(f"model.{name} must be of type {wanted.__name__}; got {options.get(name)!r}")
    built = KINDS[kind](solver, gradient, **options)
    built.recipe = {"model": dict(model), "solver": asdict(solver), "gradient": asdict(gradient)}
    return built
