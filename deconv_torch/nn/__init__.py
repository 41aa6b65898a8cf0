"""Layers for networks. Each takes ``(B, C, H, W)`` or ``(B, C, D, H, W)`` tensors and returns tensors."""

from ..layers.blind import BlindDeconvolution, SemiBlindDeconvolution
from ..layers.blur import Blur
from ..layers.classical import (
    NNLSDeconvolution,
    RichardsonLucyDeconvolution,
    TVDeconvolution,
    WienerDeconvolution,
)
from ..layers.priors import FilterBankDeconvolution, UnrolledDeconvolution
from ..layers.segmentation import TVSegmentation
from ..legacy.modules import keep_old_modules
from ..psf import FreeFormPSF, ParametricPSF, Positive
from ..restorers import AutoDeconvolution

__all__ = [
    "AutoDeconvolution",
    "BlindDeconvolution",
    "Blur",
    "FilterBankDeconvolution",
    "FreeFormPSF",
    "NNLSDeconvolution",
    "ParametricPSF",
    "Positive",
    "RichardsonLucyDeconvolution",
    "SemiBlindDeconvolution",
    "TVDeconvolution",
    "TVSegmentation",
    "UnrolledDeconvolution",
    "WienerDeconvolution",
]

keep_old_modules(__name__)
