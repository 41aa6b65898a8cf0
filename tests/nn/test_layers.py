import copy
import pickle

import pytest
import torch
from torch import nn

import deconv_torch as dt
from deconv_torch.core import FixedPoint, Implicit
from deconv_torch.solvers import PrimalDual
from tests.scenes import capture, photograph, psnr, relative_error, small_inputs


class Smooth(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv = nn.Conv2d(1, 1, 3, padding=1, bias=False)
        self.conv.weight.data = torch.tensor([[1.0, 2, 1], [2, 8, 2], [1, 2, 1]]).view(1, 1, 3, 3) / 20

    def forward(self, x):
        return self.conv(x)


LAYERS = {
    "tv": lambda: dt.nn.TVDeconvolution(iterations=20),
    "wiener": lambda: dt.nn.WienerDeconvolution(iterations=10),
    "richardson-lucy": lambda: dt.nn.RichardsonLucyDeconvolution(iterations=8),
    "nnls": lambda: dt.nn.NNLSDeconvolution(1e-2, iterations=20),
    "filters": lambda: dt.nn.FilterBankDeconvolution(iterations=15),
    "unrolled": lambda: dt.nn.UnrolledDeconvolution(Smooth()),
}
PSF = dt.psf.shake(9, seed=1)


@pytest.mark.parametrize("name", LAYERS)
class TestEveryLayer:
    def test_restores_a_cropped_capture(self, name):
        image, truth = capture(photograph(size=64), PSF, 0.005)
        with torch.no_grad():
            assert (
                psnr(LAYERS[name]()(torch.from_numpy(image)[None, None], PSF), truth) > psnr(image, truth) + 2
            )

    def test_survives_copying_pickling_and_state_dict(self, name):
        layer, image = LAYERS[name](), torch.rand(2, 1, 12, 13)
        for parameter in layer.parameters():
            parameter.data += 0.01
        expected, loaded = layer(image, PSF), LAYERS[name]()
        loaded.load_state_dict(layer.state_dict())
        for twin in copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)), loaded:
            assert torch.equal(twin(image, PSF), expected)
        assert "iterations=" in repr(layer)

    def test_gradients_match_finite_differences(self, name):
        layer = LAYERS[name]().double()
        image, psf, _ = (x.requires_grad_() for x in small_inputs((1, 1, 8, 9)))
        assert dt.check_gradient(lambda: layer(image, psf), [image, psf, *layer.parameters()], directions=1)

    def test_runs_in_half_precision_with_float32_ffts(self, name):
        layer, image = LAYERS[name](), torch.rand(1, 1, 30, 45, requires_grad=True)
        expected = layer(image, PSF)
        with torch.autocast("cpu", torch.bfloat16):
            mixed = layer(image, PSF)
        half = layer(image.half(), PSF.half())
        (mixed.sum() + half.float().sum()).backward()
        assert half.dtype == torch.float16 and image.grad.isfinite().all()
        assert relative_error(mixed, expected) < 0.03 and relative_error(half, expected) < 0.01

    def test_moves_to_another_device(self, name):
        restored = LAYERS[name]().to("meta")(torch.rand(2, 1, 12, 13, device="meta", requires_grad=True), PSF)
        restored.sum().backward()
        assert restored.is_meta and restored.shape == (2, 1, 12, 13)


@pytest.mark.parametrize("smoothing", [0.0, 0.05])
def test_a_computed_psf_gets_the_same_gradient_in_every_way(smoothing):
    image, width = small_inputs((1, 1, 6, 6))[0], torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    for mode in "implicit", "unrolled":
        layer = dt.nn.TVDeconvolution(
            0.02, iterations=400, smoothing=smoothing, boundary="circular", gradient=mode
        )
        assert dt.check_gradient(lambda layer=layer: layer(image, dt.psf.gaussian(width, size=3)), width)


@pytest.mark.parametrize("smoothing", [0.0, 0.05])
def test_the_adjoint_solve_serves_each_item_whatever_its_scale(smoothing):
    image, psf, _ = small_inputs()
    images, scales = image.repeat(3, 1, 1, 1).requires_grad_(), torch.tensor([0, 1e-8, 1]).view(3, 1, 1, 1)
    layer = dt.nn.TVDeconvolution(0.02, iterations=200, smoothing=smoothing, gradient="implicit")
    (gradient,) = torch.autograd.grad((layer(images, psf) * image * scales).sum(), images)
    assert not gradient[0].any() and relative_error(gradient[1] / scales[1], gradient[2]) < 1e-5
    assert layer.residuals.adjoint < 1e-6


@pytest.mark.parametrize("smoothing", [0.0, 0.05])
@pytest.mark.parametrize("mode", ["unrolled", "implicit"])
@pytest.mark.filterwarnings("ignore:.*short")  # the weight dwarfs the faint image, which converges slowly
def test_images_scaled_0_and_1e_minus_8_have_finite_gradients(mode, smoothing):
    image, psf, _ = small_inputs(dtype=torch.float32)
    images = (image * torch.tensor([0, 1e-8, 1]).view(3, 1, 1, 1)).requires_grad_()
    layer = dt.nn.TVDeconvolution(0.02, iterations=100, smoothing=smoothing, gradient=mode)
    restored = layer(images, psf)
    restored.square().sum().backward()
    assert images.grad.isfinite().all() and layer.positive_weight.log_value.grad.isfinite()
    torch.testing.assert_close(restored[2:], layer(image, psf))


@pytest.mark.filterwarnings("ignore:.*short")
@pytest.mark.parametrize("mode", ["unrolled", "checkpointed", "truncated", FixedPoint(10), Implicit(10)])
def test_training_steps_with_a_changing_size_equal_fresh_layers(mode):
    layer = dt.nn.TVDeconvolution(iterations=25, gradient=mode)
    optimiser = torch.optim.SGD(layer.parameters(), 1e-3)
    for size in 32, 32, 41:
        image, truth = (torch.from_numpy(x) for x in capture(photograph(size=size), PSF))
        fresh = dt.nn.TVDeconvolution(iterations=25, gradient=mode)
        fresh.load_state_dict(layer.state_dict())
        optimiser.zero_grad()
        for each in layer, fresh:
            (each(image, PSF) - truth).square().sum().backward()
        assert next(layer.parameters()).grad == next(fresh.parameters()).grad != 0
        optimiser.step()


def test_the_weight_stays_positive_after_a_wild_step():
    layer = dt.nn.TVDeconvolution()
    layer.weight.backward()
    torch.optim.SGD(layer.parameters(), 1e9).step()
    assert layer.weight > 0 and layer(torch.rand(1, 1, 12, 12), PSF).isfinite().all()


def test_a_network_learns_through_a_weight_map():
    image, psf, _ = small_inputs()
    network = nn.Conv2d(1, 1, 3, padding=1).double()
    layer = dt.nn.TVDeconvolution(0.05, iterations=200, smoothing=0.2, gradient="implicit")
    assert dt.check_gradient(
        lambda: layer(image, psf, weight_map=network(image).exp()), network, directions=1
    )


def test_the_filter_prior_has_a_smooth_primal_dual_form_for_an_l1_data_term():
    image, psf, _ = small_inputs((1, 1, 8, 9))
    layer = dt.nn.FilterBankDeconvolution(
        0.1, noise="l1", solver=PrimalDual(dual_distance="entropy")
    ).double()
    assert dt.check_gradient(lambda: layer(image, psf), layer, step=1e-5)


def test_a_blur_layer_learns_its_psf():
    sharp = torch.rand(1, 1, 24, 24)
    target = dt.blur(sharp, dt.psf.gaussian(1.7, size=11), boundary="valid")
    layer = dt.nn.Blur(dt.nn.ParametricPSF("gaussian", size=11, sigma=1.0), boundary="valid")
    optimiser = torch.optim.Adam(layer.parameters(), 0.05)
    for _ in range(100):
        optimiser.zero_grad()
        (layer(sharp) - target).square().sum().backward()
        optimiser.step()
    assert layer.psf.values()["sigma"].item() == pytest.approx(1.7, rel=0.02)


class TestSegmentation:
    def test_reaches_the_labelling_that_enumeration_finds(self):
        scores, image = (
            torch.randn(1, 2, 3, 4, dtype=torch.float64),
            torch.rand(1, 1, 3, 4, dtype=torch.float64),
        )
        labels = torch.cartesian_prod(*[torch.tensor([0.0, 1.0])] * 12).view(-1, 3, 4)
        energy = -(labels * scores[0, 1] + (1 - labels) * scores[0, 0]).sum((1, 2))
        for axis in -2, -1:  # a boundary counts once for each of its two labels
            energy += (2 * 0.4 * (-image[0].diff(dim=axis).abs()).exp() * labels.diff(dim=axis).abs()).sum(
                (1, 2)
            )
        soft = dt.nn.TVSegmentation(0.4, contrast=1.0, iterations=1000)(scores, image).detach()
        torch.testing.assert_close(soft.sum(1), torch.ones_like(image[0]))
        assert (soft[0, 1] - labels[energy.argmin()]).abs().max() < 0.1

    def test_cleans_noisy_scores(self):
        truth = torch.zeros(1, 24, 24, dtype=torch.long)
        truth[:, 6:18, 8:] = 1
        scores = nn.functional.one_hot(truth).permute(0, 3, 1, 2) + 0.7 * torch.randn(1, 2, 24, 24)
        labels = dt.nn.TVSegmentation()(scores, truth[:, None].float()).argmax(1)
        assert (scores.argmax(1) == truth).float().mean() < 0.9 and (labels == truth).float().mean() > 0.98

    def test_is_smooth_in_scores_image_and_parameters(self):
        scores, image = (torch.rand(2, c, 4, 5, dtype=torch.float64, requires_grad=True) for c in (3, 2))
        layer = dt.nn.TVSegmentation(iterations=10).double()
        assert dt.check_gradient(lambda: layer(scores, image), [scores, image, *layer.parameters()])


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["unrolled", "implicit"])
def test_a_compiled_network_equals_the_eager_one(mode):
    conv, layer = Smooth(), dt.nn.TVDeconvolution(1e-2, iterations=200, smoothing=0.05, gradient=mode)
    image = torch.from_numpy(photograph(size=40))[None, None].mT

    def network(x):
        return layer(conv(x).tanh(), PSF).square().sum()

    eager, compiled = (
        torch.autograd.grad(f(image), conv.conv.weight)[0] for f in (network, torch.compile(network))
    )
    assert relative_error(compiled, eager) < 1e-3


@pytest.mark.slow
def test_fused_steps_give_the_eager_gradient():
    image, psf, _ = (x.requires_grad_() for x in small_inputs())
    eager, *fused = (
        torch.autograd.grad(dt.nn.TVDeconvolution(iterations=6, **options)(image, psf).square().sum(), psf)
        for options in ({}, {"compile": True}, {"compile": True, "gradient": "checkpointed"})
    )
    for gradient in fused:
        torch.testing.assert_close(gradient, eager)


def test_a_newcomers_slips_get_advice():
    layer, image, psf = dt.nn.TVDeconvolution(iterations=2), torch.rand(1, 1, 16, 16), dt.psf.gaussian(0.5)
    with pytest.warns(dt.DeconvolutionWarning, match="channels-last"):
        layer(torch.rand(1, 16, 16, 3), psf)
    for arguments, advice in [
        ((image.numpy(), psf), "torch.as_tensor"),
        ((image, "gaussian:2"), "psf.parse"),
        ((image, dt.nn.FreeFormPSF(psf)), "Call it"),
    ]:
        with pytest.raises(TypeError, match=advice):
            layer(*arguments)
