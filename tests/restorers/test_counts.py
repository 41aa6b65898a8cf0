import numpy as np
import pytest
import torch
from scipy import optimize, signal

import deconv_torch as dt
from deconv_torch.core import Observation
from deconv_torch.psf.geometry import margin
from deconv_torch.terms import GoodRoughness, NonNegative
from scripts.benchmarks.cells import correlation, stack

PSF = dt.psf.gaussian(2.0).numpy()
PLACES = [(y, x) for y in range(20, 160, 30) for x in range(20, 160, 30)]


def field(fluxes, sky, *, white=False, read=0.0):
    scene, random = np.zeros((160, 160)), np.random.default_rng(0)
    scene[tuple(np.transpose(PLACES))] = np.resize(fluxes, len(PLACES))
    light = signal.fftconvolve(scene, PSF, "same").clip(0) + sky
    noisy = light + random.normal(0, np.sqrt(np.mean(sky)), light.shape) if white else random.poisson(light)
    return (noisy + random.normal(0, read, light.shape)).astype("f4")


def apertures(image):
    return np.array([image[y - 8 : y + 9, x - 8 : x + 9].sum(dtype=float) for y, x in PLACES])


@pytest.mark.parametrize(
    ("sky", "options", "removed"),
    [
        (100, {}, 0),
        (10, {"read": 5.0}, 0),
        (100, {"white": True}, 0),
        (400, {}, 400),  # with the sky subtracted, half of it is negative
        (np.linspace(300, 380, 160), {}, 0),
    ],
)
def test_stars_get_sharper_and_keep_their_flux_and_their_sky(sky, options, removed):
    deviation = np.sqrt(np.mean(sky) + options.get("read", 0) ** 2)
    fluxes = deviation / PSF.max() * np.array([20, 20, 20, 100, 2000])
    image = field(fluxes, sky, **options) - removed
    result = dt.deconvolve(image, PSF)
    assert result.params["method"] == "counts" and result.converged
    above = result.image + removed - sky
    ratios = apertures(above).reshape(5, 5) / fluxes
    assert ratios[:, 3:].mean(0) == pytest.approx([1, 1], abs=0.02)
    # The noise alone moves this mean by 1%. On a slope, faint stars also gather some of the sky.
    assert ratios[:, :3].mean() == pytest.approx(1, abs=0.05 if np.ndim(sky) else 0.035)
    assert above.min() > -3 * deviation and above[PLACES[0]] > 2 * 20 * deviation


@pytest.mark.parametrize("flux", [3e6, 3e7, 3e9])
def test_a_saturated_star_is_named_and_leaves_no_ring(flux):
    image = field([5e4], 1000)
    image[72:89, 72:89] += flux * PSF
    with pytest.warns(dt.DeconvolutionWarning, match="saturated"):
        result = dt.deconvolve(image.clip(0, 65535).astype("u2"), PSF)
    assert result.image.min() > 500
    assert np.delete(apertures(result.image - 1000), 12).mean() == pytest.approx(5e4, rel=0.02)


def test_a_given_background_is_left_out_of_the_result():
    sky = np.broadcast_to(np.linspace(100, 900, 160, dtype="f4"), (160, 160))
    result = dt.deconvolve(field([2e5], sky), PSF, background=sky.copy())
    assert result.params["method"] == "counts" and result.image.min() >= 0
    assert apertures(result.image).mean() == pytest.approx(2e5, rel=0.02)


@pytest.mark.parametrize(("seed", "peak"), [(0, 100), (2, 2000)])
def test_cells_come_out_better_than_by_tv_or_richardson_lucy(seed, peak):
    cells = stack(seed, peak, (14, 36, 36))

    def score(**options):
        return correlation(dt.deconvolve(cells.counts, cells.psf, **options).image, cells.truth)

    lucy = {"method": "richardson-lucy", "background": cells.offset}
    rivals = [score(method="tv"), *(score(**lucy, iterations=n) for n in (10, 20, 40))]
    assert score() > max(rivals)


def test_flat_shapes_are_not_taken_for_counts():
    square = np.pad(np.ones((24, 24)), 36)
    image = dt.blur(square, PSF) + np.random.default_rng(0).normal(0, 0.01, square.shape)
    assert dt.deconvolve(image.astype("f4"), PSF).params["method"] == "tv"


def test_tiles_agree_with_one_piece():
    image = field([5e4], 100)
    whole, tiled = (dt.deconvolve(image, PSF, tile=tile).image - 100 for tile in (0, 80))
    np.testing.assert_allclose(apertures(tiled), apertures(whole), rtol=0.01)


def test_a_compact_psf_keeps_its_margin_and_a_cone_shares_one():
    assert margin(torch.from_numpy(PSF)[None, None]) == (16, 16)
    cone = dt.psf.widefield(1.4, 0.5, 1.515, 0.13, 0.3, size=(31, 101, 101))[None, None]
    assert all(16 <= m <= k // 2 + 1 for m, k in zip(margin(cone), cone.shape[2:], strict=True))


def test_goods_roughness_has_its_closed_form_and_its_gradient():
    x = torch.rand(2, 1, 5, 6, dtype=torch.float64, requires_grad=True)
    term = GoodRoughness(0.3, shift=0.1, voxel_size=(2, 1))
    root = np.sqrt(x.detach().numpy() + 0.1)
    squares = ((np.roll(root, -1, 2) - root) / 2) ** 2 + (np.roll(root, -1, 3) - root) ** 2
    np.testing.assert_allclose(term.value((x,)).detach(), 1.2 * squares.sum((1, 2, 3)))
    torch.testing.assert_close(term.gradient((x,)), torch.autograd.grad(term.value((x,)).sum(), x))


@pytest.mark.parametrize("boundary", ["circular", "unknown"])
def test_richardson_lucy_with_the_prior_reaches_scipys_minimum(boundary):
    image = torch.poisson(5 + 40 * torch.rand(1, 1, 7, 8, dtype=torch.float64))
    psf = dt.psf.gaussian(0.8, size=3).double()[None, None]
    observation = Observation(image, psf, noise="poisson", boundary=boundary, sensor={"saturation": 40.0})
    problem = observation.problem(GoodRoughness(0.05, shift=1.0), constraint=NonNegative())

    def energy(values):
        x = torch.from_numpy(values).view_as(problem.initial).requires_grad_()
        (value := problem.energy(x).sum()).backward()
        return value.item(), x.grad.numpy().ravel()

    start = problem.initial.numpy().ravel()
    least = optimize.minimize(energy, start, jac=True, bounds=[(0, None)] * len(start), tol=1e-13).fun
    found = dt.solvers.RichardsonLucy()(problem, iterations=600).x
    assert float(problem.energy(found)) == pytest.approx(least, rel=1e-5)


def test_blur_keeps_an_image_non_negative_and_its_gradient_whole():
    square = torch.zeros(32, 32)
    square[10:20, 10:20] = 1
    blurred = dt.blur(square.requires_grad_(), dt.psf.shake(9, seed=1), boundary="circular")
    assert blurred.min() == 0 and dt.blur(-square, PSF).min() < -0.9
    torch.testing.assert_close(torch.autograd.grad(blurred.sum(), square)[0], torch.ones(32, 32))
