"""Section 5 of "Constrained numerical optimization methods for blind deconvolution". Blur is periodic."""

from functools import partial

import torch

from ...progress import Report
from ..base import Findings, run_parts
from .config import Config, spacecraft
from .one_parameter import one_parameter
from .three_parameters import three_parameters

__all__ = ["Config", "run", "spacecraft"]


@torch.no_grad()
def run(config: Config, report: Report | None) -> Findings:
    """The paper's two examples, and what ``deconvolve_parametric`` makes of each with its defaults."""
    sharp = config.data.load(config.device)
    parts = {
        "three_parameters": partial(three_parameters, sharp),
        "one_parameter": partial(one_parameter, sharp),
    }
    return run_parts(parts, config.parts, config, report)
