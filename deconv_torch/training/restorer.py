"""How training calls a model, be it a shipped kind or the user's own."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..learned import Model
from .batch import Batch
from .seeds import seeded


class Restored(NamedTuple):
    """What a model made of a batch. ``psf`` is its estimate ``(B or 1, C or 1, h, w)``, if it is blind."""

    image: Tensor
    psf: Tensor | None = None


class Restorer(nn.Module):
    """Applies a model to a batch.

    A ``Model`` gets the sensor, and its own PSF if it learns one. Any other module gets the captures, and
    those entries of the batch that the further parameters of its ``forward`` name.
    """

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, batch: Batch) -> Restored:
        if isinstance(self.model, Model):
            image, psf = self.model.restore(batch.blurred, self._psf(batch), batch.sensor, batch.mask), None
        else:
            options = named_arguments(self.model, 1, batch.entries(), "model")
            image, psf = _checked(self.model(batch.blurred, **options), batch)
        if (top := batch.sensor.saturation) is not None:
            # Where the truth is clipped, any higher value is right too, so the result is clipped there.
            # Training leaves the other pixels unclipped, so that one which is too bright keeps its gradient.
            image = image.where(self.training & (batch.sharp < top), image.minimum(top))
        return Restored(image, psf)

    def own_psf(self) -> Tensor | None:
        """The one PSF that a ``Model`` has learned for all images, if it learns one."""
        return self.model.own_psf() if isinstance(self.model, Model) else None

    def _psf(self, batch: Batch) -> Tensor:
        if (own := self.own_psf()) is not None:
            return own[None, None]
        if batch.psf is None:
            raise ValueError(
                "this model needs a PSF; give each item of the data set a 'psf', or set blur.psf"
            )
        return batch.psf


@torch.no_grad()
def evaluate(model: nn.Module, examples: Sequence[Batch]) -> list[Restored]:
    """What ``model`` makes of each example in evaluation mode. It is left in training mode."""
    restorer, results = Restorer(model).eval(), []
    for example in examples:
        with seeded(0, 9, device=example.blurred.device):
            results.append(restorer(example))
    restorer.train()
    return results


def named_arguments(
    function: Callable[..., Any], leading: int, entries: Mapping[str, Tensor], role: str
) -> dict[str, Tensor]:
    """Those ``entries`` that the parameters of ``function`` name, after its first ``leading`` ones."""
    function = getattr(function, "_orig_mod", function)  # torch.compile hides the signature
    try:
        signature = inspect.signature(function.forward if isinstance(function, nn.Module) else function)
    except ValueError:  # a built-in function has none
        return {}
    try:
        taken = signature.bind_partial(*[None] * leading).arguments
    except TypeError:
        raise ValueError(
            f"the {role} is called with {leading} tensor(s) by position, but it takes {signature}"
        ) from None
    options = {}
    for name, parameter in signature.parameters.items():
        if name in taken or parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        if name in entries:
            options[name] = entries[name]
        elif parameter.default is parameter.empty:
            raise ValueError(f"the {role} asks for {name!r}, but it can have only {', '.join(entries)}")
    return options


def _checked(output: Any, batch: Batch) -> Restored:
    parts = list(output) if isinstance(output, tuple | list) else [output]
    if len(parts) not in (1, 2) or not all(isinstance(part, Tensor) for part in parts):
        got = ", ".join(type(part).__name__ for part in parts)
        raise ValueError(f"the model must return a tensor, or the tensors (image, psf); got {got}")
    image, psf = Restored(*parts)
    if image.shape != batch.sharp.shape:
        raise ValueError(
            f"the model returned an image of shape {tuple(image.shape)}, "
            f"but the sharp one has {tuple(batch.sharp.shape)}"
        )
    if psf is None:
        return Restored(image)
    kernel = psf[None, None] if psf.ndim == 2 else psf
    if kernel.ndim != 4 or any(k not in (1, n) for k, n in zip(kernel.shape, image.shape[:2], strict=False)):
        raise ValueError(
            "the model's second result must be a PSF, (h, w) or (B or 1, C or 1, h, w); "
            f"got {tuple(psf.shape)}"
        )
    return Restored(image, kernel)
