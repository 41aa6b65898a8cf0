"""Figures 1 and 2 and Example 6 of Ochs, Ranftl, Brox and Pock: a linear lower level, whose solution jumps.

The losses are (2), (x − 1)², and (3), which adds ϑ², at x = argmin ϑ x over [0, 1].
"""

import math

import torch
from matplotlib.figure import Figure
from torch import Tensor

from ..problems import Problem
from ..solvers import ForwardBackward
from ..terms import Box, Linear
from ..terms.distances import PolytopeEntropy
from . import figures
from .base import Findings

_BARRIER, _STEP, _ITERATIONS, _FACES = 0.05, 0.1, (10, 50), 5


def smoothings() -> Findings:
    """The figures, and for each approximation the share of ϑ in [−1, 1] at which it has a gradient."""
    theta = torch.linspace(-1, 1, 400, dtype=torch.float64, requires_grad=True)
    barriers = {
        "Log-Barrier": 2 * _BARRIER / (theta + 2 * _BARRIER + (theta.square() + 4 * _BARRIER**2).sqrt()),
        "xLog-Barrier": (-theta / _BARRIER).sigmoid(),
    }
    algorithms = {
        f"{name}, {count} steps": _iterate(theta, distance, count)
        for name, distance in (("Bregman", "entropy"), ("Euclidean", "euclidean"))
        for count in _ITERATIONS
    }
    shares = {
        name: float((torch.autograd.grad(x.sum(), theta)[0] != 0).double().mean())
        for name, x in (barriers | algorithms).items()
    }
    theta = theta.detach()
    polygon, distance = _polygon()
    drawn = {
        "figure1": _losses("A solution that jumps", theta, [{}]),
        "figure2": _losses("Barriers, and a few steps of an algorithm", theta, [barriers, algorithms]),
        "example6": polygon,
    }
    return Findings({"share_with_a_gradient": shares, "distance_from_the_corners": distance}, drawn, [])


def _iterate(theta: Tensor, distance: str, count: int) -> Tensor:
    cost = theta.view(1, 1, 1, -1)
    problem = Problem([Linear(cost)], torch.full_like(cost, 0.5), constraint=Box())
    x: Tensor = ForwardBackward(step=_STEP, distance=distance, accelerate=False)(problem, iterations=count).x
    return x.flatten()


def _losses(title: str, theta: Tensor, rows: list[dict[str, Tensor]]) -> Figure:
    figure, panels = figures.panels(len(rows), 2, title=title)
    for index, axes in enumerate(panels):
        extra = index % 2 * theta.square()
        axes.plot(theta, (theta > 0) + extra, "k", label="exact")
        for (name, x), colour in zip(rows[index // 2].items(), figures.COLOURS, strict=False):
            axes.plot(theta, (x.detach() - 1).square() + extra, color=colour, label=name)
        figures.chart(axes, "ϑ", "loss", title=f"Problem ({2 + index % 2})")
    return figure


def _polygon() -> tuple[Figure, float]:
    """Steps on linear costs in a pentagon, and how far the last ones are from their best corners."""

    def directions(turns: Tensor) -> Tensor:
        return torch.view_as_real(torch.exp(2j * math.pi * turns.double()))

    faces = torch.arange(_FACES) / _FACES
    corners = directions(faces + 0.5 / _FACES) / math.cos(math.pi / _FACES)
    distance = PolytopeEntropy(directions(faces), torch.ones(_FACES, dtype=torch.float64))
    costs = -directions((torch.arange(3 * _FACES) + 0.5) / (3 * _FACES))
    mirror = distance.mirror(torch.zeros_like(costs))
    points = [distance.point(mirror)]
    for _ in range(150):
        mirror = distance.descend(mirror, costs)
        points.append(distance.point(mirror))
    title = "Example 6: steps that never leave a polytope"
    figure, (axes,) = figures.panels(1, 1, title=title, size=(5, 4.6))
    axes.fill(*corners.T, facecolor="none", edgecolor="black")
    axes.plot(*torch.stack(points).unbind(-1), ".-", color=figures.BLUE, linewidth=0.8, markersize=3)
    axes.set_aspect("equal")
    figures.chart(axes, "x₁", "x₂")
    return figure, float((points[-1] - corners[(costs @ corners.T).argmin(1)]).norm(dim=1).max())
