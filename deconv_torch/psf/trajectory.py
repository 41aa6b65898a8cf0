"""Random camera shake."""

import numpy as np
import torch
from torch import Tensor

from .geometry import Size, as_shape, normalize

_HARMONICS = 8


def shake(size: Size, *, seed: int = 0) -> Tensor:
    """The trace of a shaking camera, ``(h, w)``, with sum 1 and its centre of mass at ``size // 2``.

    The velocity is a steady drift plus a few random harmonics, so the path has arcs, hooks and loops, and
    bright knots where it slows down. The seed decides the path, its thickness and how much of the grid it
    spans. The global random state is neither read nor changed.

    Args:
        size: the PSF's size; one number or ``(h, w)``.
        seed: the same seed and size always give the same PSF.

    Returns:
        A tensor ``(h, w)`` of the default dtype.

    Raises:
        ValueError: the size is not positive, or is too large.
    """
    shape = np.array(as_shape(size, 2))
    random = np.random.default_rng(seed)
    time = np.linspace(0, 1, 32 * shape.max())[:, None, None]
    harmonic = np.arange(1, _HARMONICS + 1)[:, None]

    amplitude = random.normal(size=(_HARMONICS, 2)) / harmonic ** random.uniform(0.6, 1.4)
    phase = random.uniform(0, 2 * np.pi, size=(_HARMONICS, 2))
    tremor = (amplitude * np.cos(np.pi * random.uniform(0.7, 1.6) * harmonic * time + phase)).sum(axis=1)
    path = np.cumsum(0.4 * random.normal(size=2) + tremor, axis=0)
    path -= path.mean(axis=0)

    thickness = random.uniform(0.45, 0.6 + shape.min() / 200)
    room = np.maximum((shape - 1) // 2 - 2 * thickness, 0)
    path *= random.uniform(0.65, 1) * (room / np.abs(path).max(axis=0)).min()

    rows, columns = (
        np.exp(-0.5 * ((np.arange(length) - length // 2 - position[:, None]) / thickness) ** 2)
        for length, position in zip(shape, path.T, strict=True)
    )
    return normalize(torch.as_tensor(rows.T @ columns, dtype=torch.get_default_dtype()), 2)
