import numpy as np
import pytest
import torch
from scipy import ndimage, optimize, signal

import deconv_torch as dt
from deconv_torch.core import BlindProblem, Observation
from deconv_torch.estimators.blind.pyramid import Pyramid
from deconv_torch.estimators.blind.scores import negative_log_likelihood, psf_error
from deconv_torch.estimators.blind.search import Candidate
from deconv_torch.estimators.blind.varying import local_psfs
from deconv_torch.measure.measurement import Measurement
from deconv_torch.measure.noise import block_noise
from deconv_torch.psf.resampling import centred, island_mass
from deconv_torch.solvers.psf_fit import PSFFit
from tests.scenes import capture, photograph, psnr, relative_error, small_inputs

HOOK = np.zeros((9, 9), np.float32)
HOOK[[0, 1, 2, 3, 4, 5, 6, 7, 8, 8, 7, 6], [0, 1, 2, 2, 3, 3, 4, 5, 6, 7, 8, 8]] = 1 / 12


def score(estimate, truth):
    return psnr(*dt.metrics.align(estimate, truth, border=8, search=6))


def framed(psf, side):
    return torch.from_numpy(np.pad(psf, [((side - k) // 2,) * 2 for k in psf.shape])).float()[None, None]


def large(size):
    return dt.datasets.load(dt.datasets.photographs()["astronaut"], size=size)[0]


@pytest.fixture(scope="module")
def pair():
    return capture(photograph(size=140), HOOK, 0.005)


@pytest.mark.filterwarnings("ignore:the PSF reaches the edge")
@pytest.mark.parametrize("size", [9, 15, 31])
def test_a_9_pixel_blur_is_undone_in_any_window_that_holds_it(size, pair):
    image, truth = pair
    result = dt.deconvolve_blind(image, psf_size=size)
    assert score(result.image, truth) > score(image, truth) + 4
    assert result.psf.min() >= 0 and result.psf.sum() == pytest.approx(1)
    assert (
        np.abs(np.subtract(ndimage.center_of_mass(result.psf), np.array(result.psf.shape) // 2)).max() <= 0.5
    )


@pytest.mark.filterwarnings("ignore:the PSF is doubtful")
def test_autocast_changes_nothing(pair):
    image = torch.from_numpy(pair[0][:80, :80])
    with torch.autocast("cpu", torch.bfloat16):
        mixed = dt.deconvolve_blind(image, psf_size=13).image
    assert mixed.equal(dt.deconvolve_blind(image, psf_size=13).image)


def test_too_small_a_window_warns(pair):
    with pytest.warns(dt.DeconvolutionWarning, match="larger psf_size|psf_size above 5"):
        dt.deconvolve_blind(pair[0], psf_size=5)


@pytest.mark.parametrize("noise", [0, 0.05])
def test_a_sharp_image_is_returned_unchanged(noise):
    image = capture(photograph(size=128), np.ones((1, 1)), noise)[0]
    result = dt.deconvolve_blind(image, psf_size=15)
    assert (
        result.params["sharp"]
        and np.array_equal(result.image, image)
        and result.psf[7, 7] == pytest.approx(1)
    )


def test_a_sharp_square_is_not_taken_for_a_blurred_point():
    image = np.pad(np.ones((9, 9), np.float32), 20)
    with pytest.warns(dt.DeconvolutionWarning, match="unchanged"):
        assert np.array_equal(dt.deconvolve_blind(image, psf_size=11).image, image)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:no blur was found")
@pytest.mark.parametrize("name", ["set12/02", "set12/08", "set12/09", "levin/sharp/im4"])
def test_soft_and_striped_scenes_are_not_taken_for_blurred_ones(name, data_root):
    image = dt.datasets.load(data_root / f"{name}.png", size=255)
    assert np.array_equal(dt.deconvolve_blind(image).image, image)


def test_heavy_noise_leaves_no_speckle():
    image, truth = capture(photograph(size=160), HOOK, 0.05)
    result = dt.deconvolve_blind(image, psf_size=21)
    assert ndimage.label(ndimage.binary_dilation(result.psf > 0), np.ones((3, 3)))[1] == 1
    assert np.count_nonzero(result.psf) < 6 * np.count_nonzero(HOOK)
    assert score(result.image, truth) > score(image, truth) + 2


@pytest.mark.filterwarnings("ignore:the PSF reaches the edge", "ignore:image 1")
def test_a_batch_repeats_separate_runs_to_the_byte_and_channels_share_a_psf():
    image = capture(photograph("astronaut", 96, colour=True), HOOK)[0].transpose(1, 2, 0)
    options = {"psf_size": 13, "channel_axis": -1, "restoration": "learned"}
    alone = dt.deconvolve_blind(image, **options)
    batch = dt.deconvolve_blind(np.stack([0 * image + 3, image]), **options)
    assert batch.psf.shape == (2, *alone.psf.shape) and batch.params["sharp"] == [True, False]
    assert batch.image[1].tobytes() == alone.image.tobytes() and (batch.image[0] == 3).all()


@pytest.mark.filterwarnings("ignore:some pixels are saturated")
def test_clipped_lights_stay_bright_and_do_not_ring():
    scene = 0.6 * photograph(size=140)
    scene[30:34, 90:94] = scene[100:103, 40:43] = 12
    blurred, truth = capture(scene, HOOK, 0.003)
    restored = dt.deconvolve_blind(blurred.clip(0, 1), psf_size=15, restoration={}).image
    assert score(restored.clip(0, 1), truth.clip(0, 1)) > score(blurred.clip(0, 1), truth.clip(0, 1)) + 4


@pytest.mark.filterwarnings("ignore::deconv_torch.errors.DeconvolutionWarning")
@pytest.mark.parametrize("method", ["prida", "alternating"])
def test_descent_methods_are_differentiable_through_their_iterations(method):
    image = torch.rand(2, 3, 14, 15, dtype=torch.float64, requires_grad=True)

    def psf():
        return dt.deconvolve_blind(image, psf_size=5, method=method, iterations=3, restoration=None).psf

    probe = torch.randn(5, 5, dtype=torch.float64)
    direction, (slope,) = torch.randn_like(image), torch.autograd.grad((psf() * probe).sum(), [image])
    with torch.no_grad():
        image += 1e-7 * direction
        ahead = (psf() * probe).sum()
        image -= 2e-7 * direction
        expected = float(ahead - (psf() * probe).sum()) / 2e-7
    assert abs(expected) > 1e-6 and float((slope * direction).sum()) == pytest.approx(expected, rel=1e-2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"psf_size": 8}, "odd"),
        ({"psf_size": "big"}, "odd"),
        ({"psf_size": 41}, "larger than the image"),
        ({"weight": 1.0}, "does not apply"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        dt.deconvolve_blind(np.ones((32, 32)), **options)


def test_blind_gradients_are_those_of_the_energy():
    image, psf, weight = small_inputs((1, 3, 5, 6))
    observation = Observation(image, psf)
    problem = BlindProblem(observation, observation.total_variation(weight, smoothing=0.1))
    x, psf = torch.rand_like(problem.initial).requires_grad_(), psf.requires_grad_()
    residual, spectrum, response = problem.residual(x, psf)
    slope = problem.data_gradient(residual, response)
    gradients = problem.image_gradient(x, slope), problem.psf_gradient(residual, spectrum)
    torch.testing.assert_close(gradients, torch.autograd.grad(problem.energy(x, psf), [x, psf]))


def test_pridas_guard_limits_the_growth_of_an_entry():
    image, psf, weight = small_inputs()
    psf[..., 0, :] = psf[..., 2, :] = 1e-9
    observation = Observation(image, psf / 2)
    problem = BlindProblem(observation, observation.total_variation(weight, smoothing=0.1))
    growth = dt.solvers.PRIDA(largest_factor=50)(problem, iterations=1).state.psf / (psf / psf.sum())
    assert growth.max() == pytest.approx(50, rel=0.02)


def test_repeated_psf_fits_reach_masked_nonnegative_least_squares():
    sharp, blurred, mask = torch.randn(3, 1, 1, 14, 14, dtype=torch.float64)
    mask = (mask > -0.5).double()
    shifts = [sharp.roll((i - 1, j - 1), (2, 3)) for i, j in np.ndindex(3, 3)]
    expected = optimize.nnls(np.stack([(mask * s).flatten() for s in shifts], 1), (mask * blurred).flatten())[
        0
    ]
    psf = torch.zeros(1, 1, 3, 3, dtype=torch.float64)
    for _ in range(25):
        psf = PSFFit(psf, (sharp,), (blurred,), (mask,)).nonnegative()
    assert relative_error(psf.flatten(), expected) < 1e-6


def test_the_likelihood_prefers_the_true_psf_to_no_blur_and_to_its_mirror_image(pair):
    candidates = np.stack([HOOK, HOOK[::-1, ::-1], HOOK.T, signal.unit_impulse((9, 9), "mid", np.float32)])
    assert (
        negative_log_likelihood(
            torch.from_numpy(pair[0])[None, None], torch.from_numpy(candidates)[:, None]
        ).argmin()
        == 0
    )


@pytest.mark.parametrize("seed", range(4))
def test_islands_match_scipys_labels(seed):
    psf = torch.rand(1, 1, 75, 75) * ((torch.rand(75, 75) < 0.2) | (dt.psf.shake(75, seed=seed) > 1e-4))
    labels = ndimage.label(psf[0, 0] > 0, np.ones((3, 3)))[0]
    expected = np.bincount(labels.ravel(), psf.flatten())[labels]
    np.testing.assert_allclose(island_mass(psf, psf > 0)[0, 0][labels > 0], expected[labels > 0], rtol=1e-5)


def test_a_lopsided_psf_gets_more_room_instead_of_losing_its_tail():
    psf = torch.zeros(1, 1, 7, 7)
    psf[..., 3, 0], psf[..., 3, 6] = 0.85, 0.15
    assert centred(psf, (7, 7))[0, 0, 6].tolist() == pytest.approx([0] * 5 + [0.85] + [0] * 5 + [0.15, 0])


def test_jpeg_blocks_count_as_noise_and_white_noise_does_not(tmp_path):
    from PIL import Image

    image = capture(photograph(size=200), HOOK, 0.002)[0].clip(0, 1)
    Image.fromarray((255 * image).astype(np.uint8)).save(tmp_path / "a.jpg", quality=50)
    compressed = dt.io.read(tmp_path / "a.jpg").data[3:, 5:] / np.float32(255)
    plain, blocky = (float(block_noise(torch.from_numpy(x)[None, None])) for x in (image, compressed))
    assert plain < 0.002 < blocky < 3 * (compressed - image[3:, 5:]).std()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::deconv_torch.errors.DeconvolutionWarning")
@pytest.mark.parametrize(
    ("method", "name", "least"), [("prida", "im3_kernel5", 31), ("auto", "im4_kernel4", 29.5)]
)
def test_a_real_capture(method, name, least, data_root):
    image, truth = (
        dt.io.read(data_root / f"levin/{p}.png").data / np.float32(255)
        for p in (f"blurred/{name}", f"sharp/{name[:3]}")
    )
    result = dt.deconvolve_blind(image, psf_size=15 if method == "prida" else 31, method=method)
    after, before = (psnr(*dt.metrics.align(x, truth)) for x in (result.image, image))
    assert after > max(least, before + 4)
    real, found = np.load(data_root / f"levin/psf/{name[4:]}.npy"), result.psf
    errors = (psf_error(*(framed(k, 45) for k in (one, real)))[0] for one in (found, found[::-1, ::-1]))
    assert next(errors) < next(errors) / 2  # it is the PSF, and not its mirror image


def test_the_error_of_a_psf_ignores_a_shift_but_not_a_mirror_image():
    truth = torch.from_numpy(np.pad(HOOK, 3))[None, None]
    error, modulus = psf_error(torch.cat([truth.roll((2, -1), (2, 3)), truth.flip(2, 3)]), truth)
    assert error[0] < 1e-6 < 0.05 < error[1] and modulus.max() < 1e-6


def test_an_estimate_that_does_not_fit_does_no_harm_and_a_right_one_passes():
    image, truth = capture(photograph(size=140), dt.psf.gaussian(1.5).numpy(), 0.005)
    firm = {"fidelity": 1e6}  # so that the PSF stays at the guess
    with pytest.warns(dt.DeconvolutionWarning, match="does not fit"):
        wrong = dt.deconvolve_semiblind(image, dt.psf.disc(5.0).numpy(), **firm)
    right = dt.deconvolve_semiblind(image, dt.psf.gaussian(1.5).numpy(), **firm)
    assert wrong.params["confidence"] < 0.1 and score(wrong.image, truth) > score(image, truth) - 2
    assert right.params["confidence"] > 0.5 and score(right.image, truth) > score(image, truth) + 3


@pytest.mark.parametrize(
    ("name", "size", "noise", "window"), [("astronaut", 96, 0.005, 31), ("chelsea", 256, 0.05, 15)]
)
@pytest.mark.filterwarnings("ignore::deconv_torch.errors.DeconvolutionWarning")
def test_a_small_crop_and_heavy_noise_do_no_harm(name, size, noise, window):
    sharp = dt.datasets.load(dt.datasets.photographs()[name], size=size)[0]
    image, truth = capture(sharp, dt.psf.shake(9, seed=1), noise)
    assert score(dt.deconvolve_blind(image, psf_size=window).image, truth) > score(image, truth) - 0.5


def test_defocus_is_found_as_a_disc_with_no_size_given():
    image, truth = capture(photograph(size=200), dt.psf.disc(4.0), 0.003)
    result = dt.deconvolve_blind(image)
    assert result.params["psf_model"] == "disc" and result.params["radius"] == pytest.approx(4, rel=0.05)
    assert result.params["confidence"] > 0.75 and score(result.image, truth) > score(image, truth) + 3


@pytest.mark.parametrize("shape", [(5, 7), (12, 200), (40, 40)])
@pytest.mark.filterwarnings("ignore::deconv_torch.errors.DeconvolutionWarning")
def test_the_window_is_one_that_the_image_supports(shape):
    result = dt.deconvolve_blind(ndimage.gaussian_filter(np.random.default_rng(0).random(shape), 1))
    assert result.params["psf_size"] <= max(min(shape) / 3, 3) and np.isfinite(result.image).all()


@pytest.mark.slow
@pytest.mark.parametrize("angles", [(0, 0), (0, 40)])
def test_cells_get_their_own_psfs_only_if_the_blur_varies(angles):
    sharp, psfs = large(480), [dt.psf.motion(15.0, float(a), size=21) for a in angles]
    left, right = (capture(sharp, psf, 0.005)[0] for psf in psfs)
    image = torch.from_numpy(np.hstack([left[:, :230], right[:, 230:]]))[None, None]
    pyramid, shared = Pyramid.of(Measurement(image), (21, 21)), framed(psfs[0].numpy(), 23)
    grid = local_psfs(Candidate(shared, -2.5, pyramid, 0, pyramid.resized(0), 1))
    assert (grid is None) == (angles[0] == angles[1])
    if grid is not None:
        size = tuple(grid.shape[2:])
        near, far = (dt.psf.motion(15.0, float(a), size=size)[None, None] for a in angles)
        for column, (own, other) in enumerate([(near, far), (far, near)]):
            cells = grid[:, column, None]
            assert psf_error(cells, own)[0].mean() < psf_error(cells, other)[0].mean()


@pytest.mark.slow
def test_without_a_size_a_long_blur_gets_a_wider_window():
    image, truth = capture(large(420), dt.psf.shake(55, seed=3), 0.005)
    result = dt.deconvolve_blind(image, psf_size="auto", restoration={})
    before, after = (psnr(*dt.metrics.align(x, truth, border=25, search=20)) for x in (image, result.image))
    assert len(result.psf) >= 41 and after > before + 4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::deconv_torch.errors.DeconvolutionWarning")
@pytest.mark.parametrize(("name", "kernel"), [("text_02", 1), ("manmade_02", 2)])
def test_long_shake_over_print_and_fine_lines(name, kernel, data_root):
    image = dt.datasets.load(data_root / f"lai/blurred/{name}_kernel_0{kernel}.png")
    truth = dt.datasets.load(data_root / f"lai/sharp/{name}.png")
    size = len(np.load(data_root / f"lai/psf/kernel_0{kernel}.npy"))
    restored = dt.deconvolve_blind(image, psf_size=size).image
    before, after = (
        psnr(*dt.metrics.align(x, truth, border=size // 2, search=size // 2)) for x in (image, restored)
    )
    assert after > before + 3
