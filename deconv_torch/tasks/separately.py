"""Tasks that study one image at a time, and gather what they find into one result."""

from collections.abc import Callable

import torch

from ..core import Status
from ..core.layout import Layout
from ..operators import Domain
from .progress import Report, stage
from .result import Result


def separately(
    layout: Layout, count: int, work: Callable[[slice, Report | None], Result], report: Report | None
) -> Result:
    """Run ``work`` on each of ``count`` batch items, whose results hold ``(1, C, ...)`` tensors.

    The result has the layout of the image, the history of the first item, and a PSF for each item, all
    in one window. With several items, each of ``params`` is a list.
    """
    with torch.set_grad_enabled(torch.is_grad_enabled() and not layout.numpy):
        results = [work(slice(i, i + 1), stage(report, i / count, (i + 1) / count)) for i in range(count)]
    kernels = [torch.as_tensor(result.psf) for result in results]
    size = [max(lengths) for lengths in zip(*(kernel.shape[2:] for kernel in kernels), strict=True)]
    psf = torch.cat([Domain.around(kernel.shape[2:], size).embed(kernel) for kernel in kernels])
    image = torch.cat([torch.as_tensor(result.image) for result in results]).reshape(layout.batched)
    params = {name: [r.params.get(name) for r in results] for result in results for name in result.params}
    return Result(
        layout.export(layout.restore(image)),
        layout.export(
            psf.reshape(*(layout.leading if count > layout.batched[0] else layout.leading[:-1]), *size)
        ),
        Status.CONVERGED if all(result.converged for result in results) else Status.MAX_ITERATIONS,
        max(result.iterations for result in results),
        results[0].params if count == 1 else params,
        results[0].history,
    )
