"""What a GPU would pay for, counted on the simulated device at 64×64, and what it lacks."""

from functools import partial

import pytest
import torch

import deconv_torch as dt
from deconv_torch.backend.fusion import IF_POSSIBLE, decide
from deconv_torch.tasks.speed import race

from . import simulated

pytestmark = pytest.mark.filterwarnings("ignore::deconv_torch.DeconvolutionWarning")

PSF = dt.psf.gaussian(1.2, size=7)
GUESS = PSF + 0.003 * torch.randn(7, 7, generator=torch.Generator().manual_seed(1))


@pytest.fixture(scope="module")
def sharp():
    x = torch.from_numpy(dt.datasets.load(dt.datasets.photographs()["camera"], size=64))[None]
    return torch.cat([x, x.flip(3), x.mT, x.flip(2)])


@pytest.fixture(scope="module")
def blurred(sharp):
    noise = torch.randn(sharp.shape, generator=torch.Generator().manual_seed(0))
    return (dt.blur(sharp, PSF) + 0.01 * noise).relu()


@pytest.fixture
def without_float64(remote, monkeypatch):
    monkeypatch.setattr(simulated.state, "float64", False)
    return remote


def close(a, b, tolerance):
    return (a.detach().cpu() - b.detach().cpu()).norm() < tolerance * b.detach().cpu().norm()


def psf_gradient(blurred, sharp, device, **options):
    psf, layer = PSF.to(device, copy=True).requires_grad_(), dt.nn.TVDeconvolution(**options).to(device)
    (layer(blurred[:1].to(device), psf) - sharp[:1].to(device)).square().sum().backward()
    return psf.grad


@pytest.mark.parametrize(
    ("options", "launches", "waits"),
    [
        ({}, 5000, 2),
        ({"check_finite": False}, 5000, 0),
        ({"gradient": "implicit", "iterations": 50}, 12000, 20),
        pytest.param({"gradient": "implicit"}, 19000, 22, marks=pytest.mark.slow),
    ],
)
def test_a_training_step(options, launches, waits, blurred, sharp, without_float64):
    with simulated.counted() as counts:
        gradient = psf_gradient(blurred, sharp, without_float64, **options)
    assert 1000 < counts["launches"] <= launches
    assert counts["waits"] <= waits
    assert close(gradient, psf_gradient(blurred, sharp, "cpu", **options), 1e-2)


LAYERS = {
    "tv": dt.nn.TVDeconvolution,
    "tv with a sensor": partial(
        dt.nn.TVDeconvolution, noise="poisson-gaussian", sensor={"gain": 0.01, "saturation": 1}
    ),
    "tv with a stride": partial(dt.nn.TVDeconvolution, stride=2, boundary="reflect", gradient="checkpointed"),
    "wiener": dt.nn.WienerDeconvolution,
    "richardson-lucy": dt.nn.RichardsonLucyDeconvolution,
    "nnls": dt.nn.NNLSDeconvolution,
    "filter bank": dt.nn.FilterBankDeconvolution,
    "plug and play": partial(dt.nn.UnrolledDeconvolution, torch.tanh),
    "blind": partial(dt.nn.BlindDeconvolution, 5, restoring_iterations=2),
    "semi-blind": dt.nn.SemiBlindDeconvolution,
}


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_can_be_captured_in_a_cuda_graph(name, blurred, without_float64):
    """Capture forbids waits and copies from the host, and graphed inputs must stay as they are."""
    layer = LAYERS[name](iterations=2, check_finite=False).to(without_float64)
    image, psf = (x.to(without_float64).requires_grad_() for x in (blurred[:2, :, :20, :20], PSF))
    with simulated.counted() as counts:
        output = layer(image) if name == "blind" else layer(image, psf)
        (output[0] if isinstance(output, tuple) else output).square().sum().backward()
    assert (counts["waits"], counts["uploads"]) == (0, 0)
    assert image.cpu().equal(blurred[:2, :, :20, :20]) and psf.cpu().equal(PSF)
    assert image.grad.abs().sum() > 0


ESTIMATORS = {
    "blind": lambda y: dt.deconvolve_blind(y, psf_size=15),
    "semi-blind": lambda y: dt.deconvolve_semiblind(y, GUESS),
    "parametric": dt.deconvolve_parametric,
}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "most"), [("blind", 1.45), ("semi-blind", 1.3), ("parametric", 2.3)])
def test_four_images_share_their_launches(name, most, blurred, without_float64):
    """The second image gets a larger PSF window from two of the estimators, and so its own restoration."""
    launches = []
    for count in 1, 4:
        with simulated.counted() as counts:
            together = ESTIMATORS[name](blurred[:count].to(without_float64))
        launches.append(counts["launches"])
    assert launches[1] <= most * launches[0]
    for index in 1, 2:
        alone = ESTIMATORS[name](blurred[index : index + 1])
        margin = (together.psf.shape[1] - alone.psf.shape[1]) // 2  # a batch's PSFs lie in one window
        assert close(together.psf[index], torch.nn.functional.pad(alone.psf[0], [margin] * 4), 1e-2)
        assert close(together.image[index], alone.image[0], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "waits"), [("parametric", 60), ("calibration", 60), ("multiframe", 100)])
def test_small_optimisers_seldom_wait(name, waits, blurred, sharp, without_float64):
    frames = torch.cat([dt.blur(sharp[0], dt.psf.gaussian(s, size=7)) for s in (0.8, 1.2, 1.6)])
    frames = frames + 0.01 * torch.randn_like(frames)
    task = {
        "parametric": lambda on: dt.deconvolve_parametric(blurred[:1].to(on)),
        "calibration": lambda on: dt.calibrate_psf(blurred[:1].to(on), sharp[:1].to(on), psf_size=7),
        "multiframe": lambda on: dt.deconvolve_multiframe(frames.to(on), psf_size=7),
    }[name]
    with simulated.counted() as counts:
        result = task(without_float64)
    assert counts["waits"] <= waits
    assert close(result.image, task("cpu").image, 1e-3)


def test_a_solve_stops_where_it_does_on_a_cpu_though_it_reads_less_often(blurred, remote):
    options = {"method": "tv", "weight": 2e-3, "tolerance": 5e-4}
    here, there = (dt.deconvolve(blurred.to(device), PSF, **options) for device in ("cpu", remote))
    assert here.iterations % 25
    assert (there.iterations, there.status) == (here.iterations, "converged")
    assert there.history["change"] == pytest.approx(here.history["change"], rel=1e-2)
    assert close(there.image, here.image, 1e-5)


def test_a_model_on_the_cpu_serves_another_device_and_follows_its_weights(blurred, remote):
    model, options = dt.load_model(), {"noise_level": 0.01, "sensor": {"gamma": 1.0}}
    for _ in range(2):
        expected = dt.deconvolve(blurred[:1], PSF, model=model, **options).image
        assert close(
            dt.deconvolve(blurred[:1], PSF, model=model, device=remote, **options).image, expected, 1e-4
        )
        for parameter in model.parameters():
            parameter.data *= 0.9
    assert next(model.parameters()).is_cpu
    with pytest.raises(ValueError, match=r"gradients would go to a copy"):
        dt.deconvolve(blurred[:1], PSF, model=model.requires_grad_(), device=remote)


@pytest.fixture
def little_memory(monkeypatch):
    solve = dt.solvers.ADMM.forward

    def limited(solver, problem, **options):
        if problem.initial.numel() > 160**2:
            raise torch.OutOfMemoryError("out of memory")
        return solve(solver, problem, **options)

    return lambda: monkeypatch.setattr(dt.solvers.ADMM, "forward", limited)


def test_running_out_of_memory_falls_back_to_tiles_or_names_the_option(little_memory):
    image, options = dt.blur(torch.rand(200, 200), PSF), {"method": "tv", "weight": 1e-2}
    whole = dt.deconvolve(image, PSF, **options).image
    little_memory()
    with pytest.warns(dt.DeconvolutionWarning, match="ran out of memory.*tiles of 100"):
        assert close(dt.deconvolve(image, PSF, **options).image, whole, 1e-2)
    with pytest.raises(torch.OutOfMemoryError, match="leave tile at its default"):
        dt.deconvolve(image, PSF, tile=0, **options)


def test_a_gpu_compiles_for_many_steps_however_small_the_image():
    gpu, cpu = torch.device("cuda"), torch.device("cpu")
    assert decide("auto", 64 * 64, 50, gpu) is False
    assert decide("auto", 64 * 64, 100_000, gpu) is IF_POSSIBLE
    assert decide("auto", 64 * 64, 100_000, cpu) is False
    assert decide("auto", 4096 * 4096, 200, gpu) is False
    assert decide("auto", 4096 * 4096, 200, cpu) is IF_POSSIBLE


@pytest.mark.slow
def test_the_speed_table_has_every_way_and_they_agree_with_float64():
    findings = list(race(torch.device("cpu"), side=24, iterations=3))
    assert [x.name.split(", ")[1] for x in findings] == ["eager", "fused", "graphed"] * 2
    assert all(x.error < 1e-3 and x.seconds > 0 and not x.fault for x in findings)
