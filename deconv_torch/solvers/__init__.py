"""One algorithm a file, each a torch module on the loop in ``deconv_torch.core``."""

from .admm import ADMM
from .conjugate_gradient import ConjugateGradient
from .forward_backward import ForwardBackward
from .newton import SemismoothNewton
from .prida import PRIDA, Alternating
from .primal_dual import PrimalDual
from .richardson_lucy import RichardsonLucy
from .semiblind import CSeBA, SeBA
from .wiener import Wiener

__all__ = [
    "ADMM",
    "PRIDA",
    "Alternating",
    "CSeBA",
    "ConjugateGradient",
    "ForwardBackward",
    "PrimalDual",
    "RichardsonLucy",
    "SeBA",
    "SemismoothNewton",
    "Wiener",
]
