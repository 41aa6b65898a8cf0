"""The end that tasks share: restoring with the PSFs that were found, and gathering one result."""

import math
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backend.batch import alike, compact, per_item
from ..backend.internals import tracked
from ..backend.layout import Layout
from ..checks import given
from ..errors import warn
from ..estimators import PSFEstimate
from ..estimators.confidence import judge
from ..measure.measurement import Measurement
from ..operators import Domain
from ..problems import Status
from ..progress import Progress, Report, reporting, shared
from ..restorers import AutoDeconvolution, Restored, one_method
from ..restorers.result import share
from ..scale import restore
from .result import Result

# After a blind search on a CPU, more values than this get a TV solve of so few steps, as does a blur that
# varies. Both were set by hand, for the time.
_LARGE, _SHORT = 12e6, 25


@contextmanager
def running(layout: Layout, progress: Progress, label: str) -> Iterator[Report | None]:
    """Yield the report of a task's progress. NumPy's arrays are kept off the tape."""
    taped = torch.is_grad_enabled() and not layout.numpy
    with torch.set_grad_enabled(taped), one_method(), reporting(progress, label) as report:
        yield report


def warn_of_fixed_psf(estimates: Sequence[PSFEstimate], instead: str, *inputs: Tensor) -> None:
    """Say so if a gradient in ``inputs`` will miss the part that runs through the PSF."""
    if any(estimate.fixed for estimate in estimates) and any(map(tracked, inputs)):
        warn(
            "the PSF comes from a search and is held fixed, so the gradient misses how it depends on the "
            f"input; for the whole gradient use {instead}"
        )


def conclude(
    layout: Layout,
    capture: Measurement,
    estimates: Sequence[PSFEstimate],
    layer: AutoDeconvolution | None,
    report: Report | None,
    *,
    anew: bool = False,
    guard: bool = False,
) -> Result:
    """Warn of what is wrong with ``estimates``, and restore with ``layer`` if there is one.

    There is an estimate for each batch item of ``capture``, or one for all. With several, each of ``params``
    is a list, the PSFs lie in one window, and the history is the first one's. ``anew`` sets aside an
    estimator's own image, and ``guard`` judges the results of a search by its signs of failure.
    """
    count, images, statuses, params = len(capture.image) // len(estimates), [], [], []
    estimates = [replace(estimate, image=None) for estimate in estimates] if anew else estimates
    items = capture.items(count)
    restored: dict[int, Restored] = {}
    if layer is not None:
        if len(capture.image) > layout.batched[0]:  # each channel has its own PSF
            layer = layer.mapped(layout.fold_channels)
        groups = alike(_kind(one, n) for n, one in enumerate(estimates))
        for some, watch in shared(list(groups.values()), report):
            where = (compact(some) if count == 1 else slice(None),)
            own = layer.only(where).with_options(checked=not guard)
            results = _restore(capture[where], [estimates[n] for n in some], own, watch)
            restored |= zip(some, results, strict=True)
    for index, estimate in enumerate(estimates):
        found, warnings = restored.get(index), estimate.warnings
        if found is not None and guard and estimate.signs:
            found, warnings = guarded(items[index], found, estimate)
        for warning in warnings:
            warn(warning if len(estimates) == 1 else f"image {index}: {warning}")
        images += [] if found is None else [items[index].with_fill(found.image)]
        statuses.append(status_of(estimate, found))
        params.append((found.params if found else {}) | estimate.params | items[index].fill_report())
    size = np.max([estimate.psf.shape[2:] for estimate in estimates], 0).tolist()
    psf = torch.cat([Domain.around(one.psf.shape[2:], size).embed(one.psf) for one in estimates])
    leading = layout.leading if len(capture.image) > layout.batched[0] else layout.leading[:-1]
    return Result(
        layout.export(layout.restore(torch.cat(images))) if images else None,
        layout.export(psf.reshape(*(leading if count == 1 else ()), *size)),
        Status.worst(statuses),
        max(estimate.iterations for estimate in estimates),
        listed(params),
        estimates[0].history,
    )


def _kind(estimate: PSFEstimate, index: int) -> Hashable:
    """What estimates must share to be restored as one batch."""
    if estimate.image is not None or estimate.grid is not None:
        return index
    return _applied(estimate).shape, estimate.error is None, estimate.nonnegative


def _applied(estimate: PSFEstimate) -> Tensor:
    return estimate.psf if estimate.applied is None else estimate.applied


def _restore(
    capture: Measurement, estimates: Sequence[PSFEstimate], layer: AutoDeconvolution, report: Report | None
) -> list[Restored]:
    """A result for each of ``estimates``, which are of one ``_kind``."""
    first, image = estimates[0], capture.image
    if first.image is not None:
        return [Restored(first.image, Status.COMPLETED, 0, {}, {})]
    grid, count = first.grid, len(image) // len(estimates)
    if first.error is None:
        layer = layer.with_defaults(nonnegative=first.nonnegative or None)
    else:
        costly = grid is not None or (image.is_cpu and image[:count].numel() > _LARGE)
        errors = per_item(image.new_tensor([one.error for one in estimates]), image)
        layer = layer.with_options(psf_error=errors).with_defaults(iterations=_SHORT if costly else None)
    psf = torch.cat([_applied(one) for one in estimates]) if grid is None else grid
    found, results = restore(layer, capture, psf, report, grid=grid is not None), []
    for start in range(0, len(image), count):
        own = share(found.params, slice(start, start + count))
        chosen = plain(own, (-1,) if count * image.shape[1] > 1 else ())
        method = {"restoration": chosen.get("method", layer.fixed_method)} | given(
            sensor=chosen.get("sensor")
        )
        method |= confidence_of(own)
        params = method if first.error is None else chosen | method
        results.append(found._replace(image=found.image[start : start + count], params=params))
    return results


def confidence_of(params: dict[str, Any]) -> dict[str, float]:
    """The ``confidence`` from a restoration's own check, if it made one."""
    chances = [x for x in np.ravel(params.get("chance_of_harm", [])) if x is not None]
    return {"confidence": 1 - max(chances)} if chances else {}


def guarded(capture: Measurement, found: Restored, estimate: PSFEstimate) -> tuple[Restored, tuple[str, ...]]:
    """``found`` with as much of its change as can be trusted, and the warnings that go with it."""
    verdict = judge(capture, found.image, estimate.signs)
    found = found._replace(params=found.params | {"confidence": verdict.confidence})
    if verdict.warning is None:
        return found, estimate.warnings
    image = torch.lerp(capture.filled(), found.image, verdict.share)
    # Advice on the window would mislead where there may be no blur to hold.
    return found._replace(image=image), (*(estimate.warnings if verdict.share else ()), verdict.warning)


def status_of(estimate: PSFEstimate, found: Restored | None) -> Status:
    """The estimate's status, unless the restoration fell short of its own stopping test."""
    if found is None or found.status is Status.COMPLETED:
        return estimate.status
    return Status.worst([estimate.status, found.status])


def listed(records: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The one record, or for several a list under each name."""
    lists = {name: [other.get(name) for other in records] for record in records for name in record}
    return records[0] if len(records) == 1 else lists


def plain(params: dict[str, Any], leading: Sequence[int]) -> dict[str, Any]:
    """``params`` with each array as nested lists in the shape of the images, or as a number for one image.

    A name such as ``sensor.gain`` becomes an entry of the dictionary ``sensor``.
    """
    shape, nested = leading if math.prod(leading) != 1 else (), dict[str, Any]()
    for key, value in params.items():
        group, _, name = key.rpartition(".")
        within = nested.setdefault(group, {}) if group else nested
        if isinstance(value, np.ndarray):  # a channel that does not clip has its limit at infinity
            infinite = (value == math.inf) | (value == -math.inf)
            value = np.where(infinite, np.array(None), value).reshape(shape).tolist()
        within[name] = value
    return nested
