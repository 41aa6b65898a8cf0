"""Point spread functions: models, learnable modules and the preparation of measured ones.

A PSF's centre is index ``size // 2`` on each axis.
"""

from .averaging import average
from .diagnosis import check as check
from .geometry import centre_of_mass as centre_of_mass
from .geometry import normalize
from .learnable import FreeFormPSF as FreeFormPSF
from .learnable import ParametricPSF as ParametricPSF
from .measured import fwhm, prepare, resample
from .models import MODELS, airy, correlated, disc, gaussian, moffat, motion
from .optics import widefield
from .parsing import parse
from .positive import Positive as Positive
from .pupil import zernike
from .trajectory import shake

__all__ = [
    "MODELS",
    "airy",
    "average",
    "correlated",
    "disc",
    "fwhm",
    "gaussian",
    "moffat",
    "motion",
    "normalize",
    "parse",
    "prepare",
    "resample",
    "shake",
    "widefield",
    "zernike",
]
