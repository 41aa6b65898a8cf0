"""What every method of restoring shares: its options, its units, and the way from a call to a result."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from ..backend.batch import fold_channels, part
from ..backend.precision import full_precision
from ..backend.trees import map_tensors
from ..checks import given, refuse
from ..measure.measurement import Measurement, magnitude
from ..measure.outliers import without_outliers
from ..measure.survey import Survey
from ..operators.base import average
from ..problems.sensor import Sensor
from ..progress import Report
from ..solvers.base import Solution, Solvable, Solver
from .config import Config, Scaled, Solved
from .options import Options
from .result import EVERYWHERE, Restored, Where, tabulate

STOPPING = ("iterations", "tolerance")
# The options that only some methods take.
_PARTICULAR = ("model", "weight", "norm", "voxel_size", "accelerate", *STOPPING)


class Restorer(nn.Module):
    """A method that restores images whose PSF is known, and that chooses whatever its options leave open.

    A subclass writes ``complete``, which chooses those values, and ``solve``. ``AutoDeconvolution`` makes
    any of them a layer for plain tensors.

    Attributes:
        name: the value of ``method`` that selects it.
        takes: which of the options that not all methods have are its own.
        noises: the values that it takes for ``noise``, beside ``"gaussian"``.
        nonnegative_values: those that it takes for ``nonnegative``.
        limits: its ``iterations`` and ``tolerance``, unless they are given.
    """

    name: ClassVar[str]
    takes: ClassVar[tuple[str, ...]] = ()
    noises: ClassVar[tuple[str, ...]] = ()
    nonnegative_values: ClassVar[tuple[bool, ...]] = (False,)
    limits: ClassVar[dict[str, Any]] = {}

    def __init__(self, options: Options) -> None:
        super().__init__()
        self.options = options
        self.check()

    def check(self) -> None:
        """Raise a ``ValueError`` if an option does not apply to this method."""
        options = self.options
        refuse(self.name, **{name: getattr(options, name) for name in _PARTICULAR if name not in self.takes})
        if options.noise not in (*self.noises, "gaussian"):
            refuse(self.name, **{f"noise={options.noise!r}": options.noise})
        if options.nonnegative not in (None, *self.nonnegative_values):
            refuse(self.name, **{f"nonnegative={options.nonnegative}": options.nonnegative})
        if options.has_curve and "model" not in self.takes:
            advice = f"for {self.name}, convert to linear light"
            raise ValueError(f'only method="learned" restores through a tone curve; {advice}')
        if options.weight is not None and options.weight[0, 0].numel() > 1 and self.name != "tv":
            raise ValueError('a per-pixel weight applies only to method="tv"')

    def with_options(self, **values: Any) -> Self:
        """A restorer with other options, which shares any trained weights with this one."""
        other = copy.copy(self)
        other.options = replace(self.options, **values)
        other.check()
        return other

    def mapped(self, change: Callable[[Tensor], Tensor]) -> Self:
        """The same, with ``change`` applied to the tensors among its options."""
        other = copy.copy(self)
        other.options = map_tensors(change, self.options)
        return other

    def only(self, where: Where) -> Self:
        """The restorer for these images and channels of the batch that its options describe."""
        return self.mapped(lambda x: part(x, *where))

    @property
    def noise(self) -> str:
        """The data term."""
        return self.options.noise

    @property
    def measures_sensor(self) -> bool:
        """False if the options spell out the whole problem. That problem is then solved as it stands."""
        return self.options.weight is None

    def margin(self, psf: Tensor) -> tuple[int, ...] | None:
        """The ``margin`` of its ``Observation``, if that is shorter than the PSF's reach."""
        return None

    def run(self, y: Measurement, psf: Tensor, report: Report | None = None) -> Restored:
        """Configure on all of ``y``, and restore it."""
        config = self.configure(y, psf)
        if config.outliers is not None and not config.outliers.parts["outliers"].any():
            config = replace(config, outliers=None)  # every pixel has been searched already
        found = self.restore(y, psf, config, report)
        chosen = tabulate([(EVERYWHERE, config.chosen)], y.image.shape[:2])
        return found._replace(params=chosen | found.params)

    def configure(self, y: Measurement, psf: Tensor) -> Config:
        """Choose what the options leave open, from ``y`` or a sample of it. It is not differentiated.

        Args:
            psf: ``(B or 1, C or 1, *size)``, with sum 1.
        """
        with torch.no_grad(), full_precision(psf):
            return self.choose(Survey(self.options.describing(y), psf, repair=self.options.noise != "l1"))

    def choose(self, survey: Survey) -> Config:
        """``configure``, from measurements that may have been made already."""
        options, y = self.options, self.measured(survey)
        parts = _informative_parts(y.sensor)
        estimated = y.sensor.parts.keys() - survey.y.sensor.parts.keys()
        chosen = {f"sensor.{name}": x for name, x in parts.items() if estimated}
        chosen |= {name: x for name, x in self.limits.items() if getattr(options, name) is None}
        stopping = {"iterations": 0, "tolerance": 0.0, **self.limits}
        config = Config(
            method=self.name,
            sensor=Sensor(**parts),
            outliers=survey.outliers if self.measures_sensor else None,
            weight=options.weight,
            background=options.background,
            nonnegative=self.noise == "poisson" if options.nonnegative is None else options.nonnegative,
            compile=options.compile,
            chosen=chosen,
            **stopping | given(iterations=options.iterations, tolerance=options.tolerance),
        )
        return self.complete(config, y, survey)

    def measured(self, survey: Survey) -> Measurement:
        """The images without their outliers, and with as much of their sensor as this method needs."""
        if not self.measures_sensor:
            return survey.noise_only() if self.noise in ("robust", "poisson-gaussian") else survey.y
        y = survey.repaired
        if self.noise != "gaussian" or y.image.ndim != 4:
            return y
        return replace(y, sensor=replace(survey.spectrum()[0], gamma=y.image.new_ones(1, 1, 1, 1)))

    def complete(self, config: Config, y: Measurement, survey: Survey) -> Config:
        """``config`` with this method's own choices, for the ``measured`` images ``y``."""
        raise NotImplementedError

    def for_tiles(self, sample: Measurement, psf: Tensor, config: Config) -> Config:
        """``config`` with the decisions that ``restore`` would make for each tile made once, on a sample."""
        return config

    def restore(self, y: Measurement, psf: Tensor, config: Config, report: Report | None = None) -> Restored:
        """Restore ``y`` as ``config`` says. It is differentiable in the image, the PSF and any weights."""
        y = replace(self.options.describing(y), sensor=config.sensor, fill=None)
        if config.outliers is not None:
            y = without_outliers(y, psf, config.outliers)[0]
        if (background := config.background) is not None and self.noise != "poisson":
            y = y.less(background)
        return self.restore_clean(y, psf, config, report)

    def restore_clean(self, y: Measurement, psf: Tensor, config: Config, report: Report | None) -> Restored:
        """Solve each image, or each channel, in units in which its values are near 1."""
        shape = y.image.shape
        if not config.joint:
            y, psf, config = map_tensors(lambda x: fold_channels(x, shape[:2]), (y, psf, config))
        unit = magnitude(y.image)
        y = y.divided(unit)
        level = self.level(y, psf, config)
        x, solution, params = self.solve(Scaled(y.less(level), psf, unit, level, report), config)
        x = (x * unit).add_(level * unit).reshape(shape)
        rows = {name: values.reshape(len(x), -1) for name, values in params.items()}
        params = tabulate([(EVERYWHERE, rows)], shape[:2])
        return Restored(x, config.status or solution.status, solution.iterations, params, solution.history)

    def level(self, y: Measurement, psf: Tensor, config: Config) -> Tensor:
        """What is subtracted from ``y`` for the solve: its mean, unless zero matters to the problem."""
        if config.nonnegative or self.noise == "poisson" or y.boundary == "zero":
            return y.image.new_zeros(())
        return average(y.image) if y.mask is None else average(y.image) / average(y.mask.to(y.image.dtype))

    def solve(self, scaled: Scaled, config: Config) -> Solved:
        """Restore images whose values are near 1. The tensors of ``config`` keep the image's units."""
        raise NotImplementedError

    def minimise(
        self, solver: Solver[Any, Any], problem: Solvable, config: Config, **options: Any
    ) -> Solution[Any]:
        """Run ``solver`` with the limits of ``config``, and any other ``options`` of its ``forward``."""
        limits = {"iterations": config.iterations, "tolerance": config.tolerance, "compile": config.compile}
        solution: Solution[Any] = solver(problem, gradient=self.options.gradient, **limits | options)
        return solution


def _informative_parts(sensor: Sensor) -> dict[str, Tensor]:
    """The parts of ``sensor`` without those that no image has: limits at infinity, and a gain of zero."""
    if not (parts := sensor.parts):
        return {}
    neutral = {"gamma": 1.0, "gain": 0.0}
    flags = [(x != neutral[name] if name in neutral else x.isfinite()).any() for name, x in parts.items()]
    has = dict(zip(parts, torch.stack(flags).tolist(), strict=True))
    absent = [] if has.get("gamma") else ["white"]
    if has.get("gamma") or not has.get("gain"):  # a tone curve bends the line of the variance
        absent += ["gain", "offset", "read_noise"]
    return {name: x for name, x in parts.items() if (has[name] or name in neutral) and name not in absent}
