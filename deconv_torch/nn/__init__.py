"""Layers for networks. Each takes ``(B, C, H, W)`` or ``(B, C, D, H, W)`` tensors and returns a tensor."""

from ..psf import FreeFormPSF, ParametricPSF, Positive
from .blur import Blur
from .classical import NNLSDeconvolution, RichardsonLucyDeconvolution, TVDeconvolution, WienerDeconvolution
from .priors import FilterBankDeconvolution, UnrolledDeconvolution
from .segmentation import TVSegmentation

__all__ = [
    "Blur",
    "FilterBankDeconvolution",
    "FreeFormPSF",
    "NNLSDeconvolution",
    "ParametricPSF",
    "Positive",
    "RichardsonLucyDeconvolution",
    "TVDeconvolution",
    "TVSegmentation",
    "UnrolledDeconvolution",
    "WienerDeconvolution",
]
