"""The small network that estimates a sensor from the local energies of an image."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

_FEATURES, _DESCRIPTORS, _WIDTH, _POOLS = 42, 6, 48, 4


class Cells(NamedTuple):
    """What ``measure.bands`` measures in the N cells of each image.

    Attributes:
        features: ``(B, N, 42)``. Their energies are relative to ``reference``.
        weights: ``(B, N)``, zero for a cell that is not valid.
        descriptors: ``(B, 6)``, of the whole image and its PSF.
        reference: ``(B, 1)``, a rough noise level.
    """

    features: Tensor
    weights: Tensor
    descriptors: Tensor
    reference: Tensor


class Reading(NamedTuple):
    """Each is ``(B,)``. The first three are the logarithms of the fields of ``Sensor``, the rest log odds.

    Attributes:
        coloured: that the noise is not white.
        encoded: that the blur acted on linear light, before a tone curve.
        wrong_psf: that the PSF is so wrong that restoring with it does harm.
    """

    noise_level: Tensor
    high_band: Tensor
    chroma_noise: Tensor
    coloured: Tensor
    encoded: Tensor
    wrong_psf: Tensor


class SensorNetwork(nn.Module):
    """Describes each cell, takes weighted means over the cells, and reads the sensor from those.

    So it takes any number of cells in any order (Zaheer et al., "Deep Sets").
    """

    def __init__(self) -> None:
        super().__init__()
        self.describe = nn.Sequential(
            nn.Linear(_FEATURES + _DESCRIPTORS, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, _WIDTH + _POOLS)
        )
        self.conclude = nn.Sequential(
            nn.Linear(_WIDTH + _DESCRIPTORS, 2 * _WIDTH),
            nn.SiLU(),
            nn.Linear(2 * _WIDTH, _WIDTH),
            nn.SiLU(),
            nn.Linear(_WIDTH, len(Reading._fields)),
        )

    def forward(self, cells: Cells) -> Reading:
        features, weights, descriptors, reference = (x.to(next(self.parameters()).dtype) for x in cells)
        inputs = torch.cat([features, descriptors[:, None].expand(-1, features.shape[1], -1)], 2)
        values, scores = self.describe(inputs).split([_WIDTH, _POOLS], 2)
        attention = (scores + (weights[..., None] + 1e-12).log()).softmax(1)
        pooled = (attention[..., None] * values.unflatten(2, (_POOLS, -1))).sum(1).flatten(1)
        level, *others = self.conclude(torch.cat([pooled, descriptors], 1)).unbind(1)
        return Reading(level + reference[:, 0].log(), *others)
