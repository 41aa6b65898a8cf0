"""``method="learned"``: a trained model, which works through the sensor and whose answer is checked."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..backend.batch import alike, compact, part
from ..backend.trees import map_tensors
from ..learned import Model
from ..learned.files import on_device, shipped_model
from ..learned.model_input import ModelInput
from ..measure.content import is_colour_photograph
from ..measure.measurement import Measurement
from ..measure.noise import noise_level
from ..measure.survey import Survey
from ..problems import Status
from ..problems.sensor import Sensor
from ..progress import Report, shared
from .base import Restorer
from .config import Config, Scaled, Solved
from .harm import chance_of_harm, made_safe, warn_of
from .result import Restored, Where, gather
from .statistics import statistics

# The share of TV's allowance for an inexact PSF that is assumed, since the models meet such PSFs in training.
_ALLOWANCE = 0.5
# With a greater share of its values clipped, a colour photograph needs the colour model. Set by hand.
_LITTLE_CLIPPED = 0.003
# The side of the part of a sample on which the answer is checked, for all tiles.
_CHECKED = 512
# Orthonormal, so white noise stays white and keeps its level.
_LUMA_CHROMA = ((3**-0.5,) * 3, (2**-0.5, 0.0, -(2**-0.5)), (6**-0.5, -2 * 6**-0.5, 6**-0.5))


@dataclass(frozen=True, kw_only=True)
class LearnedConfig(Config):
    """Its tensors are ``(B, C or 1, 1, 1)``.

    Attributes:
        together: true for the images whose channels a colour model restores together.
        luma_chroma: true for those restored as a luma and two chromas, whose noise levels the sensor has.
        wrong_psf: the log odds that the PSF is wrong, if the result is to be checked.
        harm: the outcome of that check, if it was made beforehand on a sample.
    """

    together: Tensor
    luma_chroma: Tensor
    wrong_psf: Tensor | None
    harm: Tensor | None = None


class Learned(Restorer):
    """The ``model`` of the options, or else the shipped one, on 2-D images."""

    name, takes = "learned", ("model",)

    @property
    def measures_sensor(self) -> bool:
        return self.options.model is None or self.options.model.knows_sensor

    def _model(self, device: torch.device) -> Model:
        return shipped_model(device) if self.options.model is None else on_device(self.options.model, device)

    def _colour(self, survey: Survey) -> Tensor:
        """``(B,)``: which images are restored as colour photographs."""
        colour = survey.colour if self.measures_sensor else is_colour_photograph(survey.y.image)
        return colour | (self.options.model is not None and self.options.model.channels == 3)

    def measured(self, survey: Survey) -> Measurement:
        if survey.psf.ndim != 4:
            raise ValueError('a learned model takes 2-D PSFs only; use method="tv"')
        if not self.measures_sensor:
            return survey.y
        return replace(survey.repaired, sensor=survey.spectrum(self._colour(survey))[0])

    def complete(self, config: Config, y: Measurement, survey: Survey) -> Config:
        options, colour, model = self.options, self._colour(survey), self._model(y.image.device)
        rotated = (colour & (model.channels == 1) & _has_plain_noise(y, survey.psf)).view(-1, 1, 1, 1)
        image = y.image if options.background is None else y.image - options.background.detach()
        level = y.sensor.noise_level
        if rotated.any():
            image, stated = _luma_chroma(image).where(rotated, image), survey.y.sensor.noise_level
            own = noise_level(image, y.mask) if stated is None else _luma_chroma_noise(stated)
            level = own if level is None else own.where(rotated, level)
        y = replace(y, image=image, sensor=Sensor(noise_level=level))
        found = statistics(y, survey.psf, replace(options, background=None), self.noise)
        assumed = found.noise.maximum(_ALLOWANCE * found.scene.noise)
        sensor = replace(config.sensor, gain=None, offset=None, read_noise=None, outliers=None)
        sensor = replace(sensor, noise_level=found.unit * assumed)
        config = replace(config, sensor=sensor, status=Status.COMPLETED)
        return LearnedConfig(
            **vars(config.reporting(**found.reported(assumed))),
            together=colour.view_as(rotated) & ~rotated & (model.for_channels(image.shape[1]).channels == 3),
            luma_chroma=rotated,
            wrong_psf=survey.spectrum(colour)[1] if options.checked and self.measures_sensor else None,
        )

    def for_tiles(self, sample: Measurement, psf: Tensor, config: Config) -> Config:
        assert isinstance(config, LearnedConfig)
        config = config.reporting(channels="luma and chroma") if config.luma_chroma else config
        if config.wrong_psf is None:
            return config
        found = self.restore(sample.richest(_CHECKED), psf, replace(config, compile=False))
        harm = psf.new_tensor(found.params["chance_of_harm"].astype(float))[..., None, None]
        return replace(config, wrong_psf=None, harm=harm).reporting(chance_of_harm=harm)

    def restore_clean(self, y: Measurement, psf: Tensor, config: Config, report: Report | None) -> Restored:
        assert isinstance(config, LearnedConfig)
        curved = torch.zeros_like(config.together) if y.sensor.gamma is None else y.sensor.gamma != 1
        flags = [x.expand(*y.image.shape[:2], 1, 1) for x in (config.together, config.luma_chroma, curved)]
        kinds = alike(tuple(map(tuple, item)) for item in torch.cat(flags, 2)[..., 0].tolist())
        results: list[tuple[Where, Restored]] = []
        for (ways, items), watch in shared(list(kinds.items()), report):
            # Images that take the same way go as one batch. Channels that differ in their curve go alone.
            apart = [slice(c, c + 1) for c in range(len(ways))]
            for channels in [slice(None)] if len(set(ways)) == 1 else apart:
                at = compact(items), channels
                own = map_tensors(lambda x, at=at: part(x, *at), (y, psf, config))
                results.append((at, self._restore_alike(*own, ways[channels][0], watch)))
        found = gather(results, y.image)
        if "chance_of_harm" in found.params and config.harm is None:
            warn_of(found.params["chance_of_harm"].astype(float))
        return found

    def _restore_alike(
        self, y: Measurement, psf: Tensor, config: Config, kind: tuple[bool, ...], report: Report | None
    ) -> Restored:
        together, rotated, curved = kind
        if not rotated:
            y = y if curved else replace(y, sensor=replace(y.sensor, white=None))
            return super().restore_clean(y, psf, replace(config, joint=together), report)
        y = replace(y, image=_luma_chroma(y.image), sensor=Sensor(noise_level=y.sensor.noise_level))
        found = super().restore_clean(y, psf, config, report)
        image = _luma_chroma(found.image, back=True)
        return found._replace(image=image, params=found.params | {"channels": "luma and chroma"})

    def level(self, y: Measurement, psf: Tensor, config: Config) -> Tensor:
        return y.image.new_zeros(()) if y.sensor.curve else super().level(y, psf, config)

    def solve(self, scaled: Scaled, config: Config) -> Solved:
        assert isinstance(config, LearnedConfig)
        y, psf = scaled.y, scaled.psf
        model, sensor = self._model(psf.device).for_channels(y.image.shape[1]), y.sensor
        inputs = ModelInput(y.observation(psf), sensor)
        problem = model.problem(inputs)
        config = replace(config, iterations=model.iterations)
        solution = self.minimise(model.solver, problem, config, progress=scaled.report)
        x, harm = solution.image, config.harm
        if sensor.floor is not None or sensor.saturation is not None:
            x = x.clamp(sensor.floor, sensor.saturation)  # the networks learned no values beyond them
        if config.wrong_psf is not None:
            harm = chance_of_harm(inputs, solution.x, config.wrong_psf.mean(1, keepdim=True))
            if config.luma_chroma.any():  # the luma decides for the chromas
                harm = harm[::3].repeat_interleave(3, 0)
        if harm is None:
            return Solved(x, solution)
        return Solved(made_safe(x, inputs.observation.image, harm), solution, {"chance_of_harm": harm})


def _has_plain_noise(y: Measurement, psf: Tensor) -> Tensor:
    """``(B,)``: whether a colour image can be restored as a luma and two chromas, by the model for grey.

    That needs one PSF and one mask for all channels. Under white noise, without a tone curve and with little
    clipping, it beats the colour model.
    """
    image, sensor = y.image, y.sensor
    same = all(x is None or bool((x == x[:, :1]).all()) for x in (psf, y.mask))
    plain = image.new_full((len(image),), same, dtype=torch.bool)
    for ratio in sensor.gamma, sensor.high_band, sensor.chroma_noise:
        plain = plain if ratio is None else plain & (ratio == 1).flatten(1).all(1)
    if sensor.saturation is not None:
        plain = plain & ((image >= sensor.saturation).flatten(1).to(image.dtype).mean(1) < _LITTLE_CLIPPED)
    return plain


def _luma_chroma(image: Tensor, *, back: bool = False) -> Tensor:
    """Rotate RGB ``(B, 3, H, W)`` to a luma, which holds nearly all the detail, and two chromas."""
    matrix = image.new_tensor(_LUMA_CHROMA)
    return ((matrix.T if back else matrix)[..., None, None] * image[:, None]).sum(2)


def _luma_chroma_noise(level: Tensor) -> Tensor:
    """The noise levels of those channels, from independent ones of RGB, ``(B or 1, 3 or 1, 1, 1)``."""
    return (level.new_tensor(_LUMA_CHROMA)[..., None, None] * level[:, None]).square().sum(2).sqrt()
