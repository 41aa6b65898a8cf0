"""ADMM's written-out backward pass, against finite differences and against autograd's."""

import pytest
import torch

import deconv_torch as dt
from deconv_torch.core import Observation
from deconv_torch.solvers import ADMM


def solve(image, psf, weight, boundary, norm):
    mask = torch.ones_like(image, dtype=torch.bool).triu(-3) if boundary == "masked" else None
    observation = Observation(
        image, psf, boundary="circular" if boundary == "masked" else boundary, mask=mask
    )
    prior = dt.terms.TotalVariation(
        observation.on_grid(weight), norm=norm, edges=observation.domain.edges(image), voxel_size=(1.0, 1.5)
    )
    return ADMM()(observation.problem(prior), iterations=3).image


def inputs(per_pixel):
    shapes = (2, 2, 5, 6), (1, 1, 3, 2), (1, 1, 5, 6) if per_pixel else (2, 1, 1, 1)
    return [
        (s * (0.2 + torch.rand(n).double())).requires_grad_()
        for s, n in zip((1, 0.2, 0.05), shapes, strict=True)
    ]


CASES = [("unknown", "isotropic", False), ("circular", "colour", False), ("masked", "isotropic", True)]


@pytest.mark.parametrize(("boundary", "norm", "per_pixel"), CASES)
def test_first_and_second_derivatives_match_finite_differences(boundary, norm, per_pixel):
    def run(*values):
        return solve(*values, boundary, norm)

    values = inputs(per_pixel)
    node = run(*values).grad_fn
    while "Slice" in type(node).__name__:
        node = node.next_functions[0][0]
    assert type(node).__name__ == "_StepBackward"
    assert torch.autograd.gradcheck(run, values, fast_mode=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(run, values, fast_mode=True)


@pytest.mark.parametrize("index", range(3))
def test_each_input_alone_gets_autograds_gradient(index):
    values = [x.detach() for x in inputs(False)]

    def loss(value):
        return solve(*values[:index], value, *values[index + 1 :], "unknown", "colour").sin().sum()

    (written,) = torch.autograd.grad(loss(leaf := values[index].clone().requires_grad_()), leaf)
    torch.testing.assert_close(written, torch.func.grad(loss)(values[index]))
