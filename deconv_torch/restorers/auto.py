"""The layer that ``deconvolve`` calls: it chooses a method, which then configures itself."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, Self

from torch import Tensor

from ..backend.fusion import untraced
from ..backend.internals import has_values, is_vmapped
from ..backend.layout import Array, as_tensor, psf_axes
from ..checks import given, one_of
from ..layers.arguments import arrange_image, is_empty, like_input, with_one_item
from ..learned import load_model
from ..measure.measurement import Measurement
from ..measure.reading import read_measurement, read_psf, read_sensor
from ..measure.survey import Survey
from ..progress import Report
from ..solvers.base import gradient_mode
from .base import Restorer
from .config import Config
from .counts import Counts
from .learned import Learned
from .options import Options
from .quadratic import Tikhonov, Wiener
from .result import Restored
from .richardson_lucy import RichardsonLucy
from .rule import suited_method
from .total_variation import TV

_RESTORERS = {kind.name: kind for kind in (TV, Learned, Tikhonov, Wiener, Counts, RichardsonLucy)}
METHODS = ("auto", *_RESTORERS)


class AutoDeconvolution(Restorer):
    """What ``deconvolve`` computes, as a layer with its own trainable copy of the shipped weights.

    Call it as ``layer(image, psf)`` on ``(B, C, H, W)`` or ``(B, C, D, H, W)``. It finds the valid pixels,
    measures the sensor, chooses a method and that method's values, and restores. The model is::

        image = clip(encode(psf ∗ light) + noise)

    The result is differentiable in the image, the PSF and the networks' weights, and is the same in ``train``
    and ``eval`` mode. These are **constants to autograd**: which pixels are valid or outliers, the sensor
    with its noise level and tone curve, the method, its weight, background and stopping point, and the check
    of the answer. With a stated ``sensor``, the gradient of ``"learned"`` matches finite differences.

    It supports ``backward``, second derivatives, ``forward_ad``, the ``grad``, ``vjp`` and ``jvp`` of
    ``torch.func``, and autocast. Its choices read the image's values, so it waits for the device, runs
    outside the graph under ``torch.compile``, and refuses ``vmap`` and ``torch.export``.

    Args:
        method: as for ``deconvolve``. ``"auto"`` takes one method for a whole batch, so name ``"learned"`` to
            be sure that every batch trains the weights. Only those two have parameters.
        boundary: ``"unknown"`` treats the image as a crop of a larger scene. ``"circular"``, ``"reflect"``
            and ``"zero"`` assume what lies outside.
        auto_mask: whether to leave out constant frames, bars and fill, which then come back unchanged.

    Raises:
        ValueError: ``method`` or ``boundary`` is unknown.

    Example:
        >>> import torch
        >>> import deconv_torch as dt
        >>> sharp = torch.from_numpy(dt.datasets.load(dt.datasets.photographs()["camera"], size=64))[None]
        >>> psf = dt.psf.gaussian(1.5)
        >>> blurred = dt.blur(sharp, psf)
        >>> layer = dt.nn.AutoDeconvolution()
        >>> restored = layer(blurred, psf)
        >>> torch.allclose(restored, dt.deconvolve(blurred, psf).image, atol=1e-5)
        True
        >>> (restored - sharp).square().mean().backward()
        >>> any(parameter.grad is not None for parameter in layer.parameters())
        True
    """

    def __init__(self, method: str = "auto", *, boundary: str = "unknown", auto_mask: bool = True) -> None:
        super().__init__(Options(method=method, boundary=boundary))
        self.auto_mask = auto_mask
        self.model = load_model().requires_grad_() if method in ("auto", "learned") else None

    @classmethod
    def for_task(cls, options: Options) -> Self:
        """The layer with any of ``deconvolve``'s options. It shares the shipped weights, which are frozen."""
        layer = cls.__new__(cls)
        Restorer.__init__(layer, options)
        layer.auto_mask, layer.model = True, None
        return layer

    def train(self, mode: bool = True) -> Self:
        # In training mode the model starts from a rougher estimate, and would not compute what the task does.
        super().train(False).training = mode
        return self

    @untraced
    def forward(
        self,
        image: Tensor,
        psf: Tensor,
        *,
        mask: Tensor | None = None,
        sensor: Mapping[str, float | Array] | None = None,
    ) -> Tensor:
        """Restore ``image``. Half precision is solved in float32 and returned as it came.

        Args:
            image: ``(..., H, W)``, or ``(..., D, H, W)`` for a 3-D PSF.
            psf: ``(h, w)``, ``(d, h, w)`` or ``(B or 1, C or 1, ...)`` of those; normalised to sum 1.
            mask: true where a pixel is valid. The others are filled in.
            sensor: what is known of it, as for ``deconvolve``. The rest is measured.

        Returns:
            The restored image, in the input's shape and units.

        Raises:
            TypeError: ``image`` is not a tensor.
            ValueError: the input is invalid as for ``deconvolve``, or has no values to read.
            DivergenceError: the solver diverged.
        """
        if is_empty(image):
            return self.forward(with_one_item(image), with_one_item(psf), mask=with_one_item(mask))[:0]
        kernel = as_tensor(psf, "psf")
        layout, x = arrange_image(image, psf_axes(kernel))
        if any(is_vmapped(one) or not has_values(one) for one in (x, kernel)):
            raise ValueError(
                "AutoDeconvolution reads the image's values, which vmap, export and the meta device hide; "
                "pass a batch, or use a layer that makes no choices, such as TVDeconvolution"
            )
        y = read_measurement(layout, x, mask, "unknown", self.auto_mask, "auto")
        layer = self.with_options(sensor=read_sensor(layout, sensor or {}))
        restored = layer.run(y, layout.psf(read_psf(kernel)[0])).image
        return like_input(layout.restore(y.with_fill(restored)), image)

    @property
    def fixed_method(self) -> str | None:
        """The method, if the options name it or leave no other."""
        options = self.options
        if options.method != "auto":
            return options.method
        return "learned" if options.model is not None or options.has_curve else None

    def check(self) -> None:
        one_of("method", self.options.method, METHODS)
        if self.fixed_method or not self._candidates():
            _RESTORERS[self.fixed_method or "tv"](self.options)

    def with_defaults(self, **values: Any) -> Self:
        """This layer with ``values`` for the options that are open, as far as its method takes them."""
        layer = self
        for name, value in given(**values).items():
            with suppress(ValueError):
                layer = layer.with_options(**{name: value}) if getattr(self.options, name) is None else layer
        return layer

    def _candidates(self) -> list[str]:
        """The methods that the options leave to choose from."""
        options, found = self.options, []
        # A weight is that of a TV, and only TV runs to a solution that can be differentiated implicitly.
        only_tv = options.weight is not None or gradient_mode(options.gradient).at_solution
        for name in (
            [self.fixed_method] if self.fixed_method else ["tv"] if only_tv else ["learned", "counts", "tv"]
        ):
            with suppress(ValueError):
                found.append(_RESTORERS[name](options).name)
        if not found and options.accelerate is not None:
            found.append(RichardsonLucy(options).name)
        return found

    def _restorer(self, method: str) -> Restorer:
        own = self.model is not None and method == "learned"
        return _RESTORERS[method](replace(self.options, model=self.model) if own else self.options)

    def choose(self, survey: Survey) -> Config:
        candidates = self._candidates()
        method = suited_method(survey, self.options) if len(candidates) > 1 else candidates[0]
        config = self._restorer(method if method in candidates else "tv").choose(survey)
        chosen = {"method": config.method} if self.options.method == "auto" else {}
        return replace(config, chosen=chosen | config.chosen)

    def margin(self, psf: Tensor) -> tuple[int, ...] | None:
        return Counts(self.options).margin(psf) if "counts" in self._candidates() else None

    def for_tiles(self, sample: Measurement, psf: Tensor, config: Config) -> Config:
        return self._restorer(config.method).for_tiles(sample, psf, config)

    def restore(self, y: Measurement, psf: Tensor, config: Config, report: Report | None = None) -> Restored:
        return self._restorer(config.method).restore(y, psf, config, report)

    def extra_repr(self) -> str:
        return f"method={self.options.method!r}, boundary={self.options.boundary!r}"
