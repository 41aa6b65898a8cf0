"""What is to be minimised, the observation that it comes from, and the one loop that runs every solver."""

from .blind import BlindProblem
from .loop import Status
from .observation import Observation
from .problem import Problem
from .semiblind import SemiBlindProblem
from .sensor import Sensor

__all__ = ["BlindProblem", "Observation", "Problem", "SemiBlindProblem", "Sensor", "Status"]
