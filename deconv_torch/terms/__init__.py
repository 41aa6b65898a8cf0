"""The pieces of an energy: data terms, priors, constraints and Bregman distances."""

from .base import PointwiseTerm, Term
from .constraints import Box, Constraint, NonNegative, Simplex
from .data import GaussianData, L1Data, Linear, PoissonData
from .distances import Distance, Entropy, Euclidean, IntervalEntropy, SimplexEntropy
from .priors import Denoiser, GoodRoughness, Sparsity, Tikhonov
from .sensor import ClippedData, PoissonGaussianData, RobustData
from .total_variation import TotalVariation

__all__ = [
    "Box",
    "ClippedData",
    "Constraint",
    "Denoiser",
    "Distance",
    "Entropy",
    "Euclidean",
    "GaussianData",
    "GoodRoughness",
    "IntervalEntropy",
    "L1Data",
    "Linear",
    "NonNegative",
    "PointwiseTerm",
    "PoissonData",
    "PoissonGaussianData",
    "RobustData",
    "Simplex",
    "SimplexEntropy",
    "Sparsity",
    "Term",
    "Tikhonov",
    "TotalVariation",
]
