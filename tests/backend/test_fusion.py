import pytest
import torch
from scipy.special import erf

import deconv_torch as dt
from deconv_torch.backend.fusion import Fusion, fusable
from deconv_torch.backend.replay import record
from deconv_torch.core import Observation
from deconv_torch.operators import Gradient, Identity
from deconv_torch.solvers import ADMM, SemismoothNewton

pytestmark = pytest.mark.slow


class Scaled:
    def __init__(self, factor):
        self.factor = factor


@fusable
def mixed(holder, pair, offset):
    return (pair[0] * holder.factor + offset, (pair[0] - 2 * pair[1],))


def test_a_replay_follows_its_arguments(monkeypatch):
    recorded = []
    monkeypatch.setattr("deconv_torch.backend.fusion.record", lambda *a: recorded.append(1) or record(*a))
    fusion, first = Fusion(True), torch.rand(5, 4)
    holder = Scaled(first)
    # The first call passes one tensor in three roles, which later calls must not take for a rule.
    calls = [(holder, (first, first), 0.5), *((holder, tuple(torch.rand(2, 5, 4)), 0.5) for _ in range(3))]
    for arguments in calls:
        torch.testing.assert_close(fusion.run(mixed, *arguments), mixed(*arguments))
    assert len(recorded) == 1

    other = Scaled(torch.rand(5, 4))
    changes = [
        (holder, (first, 2 * first), 0.75),
        (other, (first, 2 * first), 0.75),
        (other, (torch.rand(4, 5).T, first), 0.75),
        (other, (torch.rand(3, 5, 4), first), 0.75),
    ]
    for arguments in changes:
        torch.testing.assert_close(fusion.run(mixed, *arguments), mixed(*arguments))
    assert len(recorded) == 1 + len(changes)


def test_a_replay_passes_gradients_to_the_tensors_of_a_term():
    fusion, holder = Fusion(True), Scaled(torch.rand(5, 4, requires_grad=True))
    pairs = torch.rand(3, 2, 5, 4)
    sum(fusion.run(mixed, holder, tuple(pair), 0.5)[0].sum() for pair in pairs).backward()
    torch.testing.assert_close(holder.factor.grad, pairs[:, 0].sum(0))


def test_a_term_that_leaves_torch_runs_eagerly():
    class Foreign(dt.terms.PointwiseTerm):
        def shrink(self, z, step):
            return z - step * torch.from_numpy(erf(z.numpy()))

    observation = Observation(torch.rand(1, 1, 12, 10), dt.psf.gaussian(1.0, size=5)[None, None])
    problem = observation.problem(Foreign(Identity(), 0.01))
    with pytest.warns(dt.DeconvolutionWarning, match="runs eagerly"):
        fused = ADMM()(problem, iterations=6, compile=True).image
    torch.testing.assert_close(fused, ADMM()(problem, iterations=6, compile=False).image)


@fusable
def differences(x):
    z = Gradient()(x)
    return z, Gradient().adjoint(tuple(c.tanh() for c in z))


@pytest.mark.parametrize("taped", [False, True])
def test_fused_differences_of_a_volume_equal_eager_ones(taped):
    x = torch.rand(2, 1, 3, 5, 19, requires_grad=taped)
    torch.testing.assert_close(Fusion(True).run(differences, x), differences(x))


def test_fused_newton_and_its_adjoint_equal_eager_ones_at_any_smoothing():
    image = torch.rand(1, 1, 12, 10, dtype=torch.float64)
    psf = dt.psf.gaussian(1.0, size=5)[None, None].double().requires_grad_()

    def solve(smoothing, compile):
        observation = Observation(image, psf, boundary="zero")
        problem = observation.problem(observation.total_variation(0.02, smoothing=smoothing))
        x = SemismoothNewton()(problem, tolerance=1e-12, gradient="implicit", compile=compile).image
        return x, torch.autograd.grad(x.square().sum(), psf)[0]

    solve(0.05, True)
    with torch.compiler.set_stance("fail_on_recompile"):
        torch.testing.assert_close(solve(0.02, True), solve(0.02, False), rtol=1e-4, atol=1e-5)


def test_fusion_works_without_torchs_private_names(monkeypatch):
    monkeypatch.setattr("deconv_torch.backend.internals.private", lambda *_: None)
    fusion, double = Fusion(True), fusable(lambda x: 2 * x + 1)
    for x in torch.rand(2, 7):
        torch.testing.assert_close(fusion.run(double, x), 2 * x + 1)
    assert not fusion.untraceable


def test_a_transform_says_that_it_runs_eagerly():
    layer, psf = dt.nn.TVDeconvolution(iterations=1, compile=True), dt.psf.gaussian(1.0, size=3)
    with pytest.warns(dt.DeconvolutionWarning, match="runs eagerly.*torch.func"):
        torch.func.grad(lambda x: layer(x, psf).sum())(torch.rand(1, 1, 4, 4))
