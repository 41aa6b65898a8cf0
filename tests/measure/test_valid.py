"""Frames, bars and fill are left out and come back as they were. What the blur has made is data."""

import io

import numpy as np
import pytest
from PIL import Image

import deconv_torch as dt
from tests.scenes import capture, photograph, psnr

SHAKE = dt.psf.shake(11, seed=3).numpy()
PSFS = {"shake": SHAKE, "gaussian": dt.psf.gaussian(1.2).numpy(), "disc": dt.psf.disc(3.0).numpy()}
ROWS, COLUMNS = np.indices((96, 96))
RIM = np.minimum(np.minimum(ROWS, COLUMNS), 95 - np.maximum(ROWS, COLUMNS))
FILLS = {
    "black row": (ROWS == 0, 0),
    "white frame": (RIM < 1, 1),
    "grey bars": ((COLUMNS < 9) | (COLUMNS > 88), 0.5),
    "gap between chips": (abs(COLUMNS - 50) < 2, 0),
    "black corner": (COLUMNS < 30 - 0.6 * ROWS, 0),
    "diagonal corner": (COLUMNS + ROWS < 25, 0),
    "white corner": (COLUMNS < 30 - 0.6 * ROWS, 1),
    "hole": ((abs(ROWS - 30) < 2) & (abs(COLUMNS - 60) < 2), -9999),
    "scattered codes": ((ROWS % 29 == 3) & (COLUMNS % 31 == 5), np.finfo("f4").min),
    "large code": ((abs(ROWS - 30) < 3) & (abs(COLUMNS - 60) < 3), 1e30),
}
QUICK = {"method": "wiener", "iterations": 1}


@pytest.fixture(scope="module")
def pair():
    return capture(0.15 + 0.7 * photograph("astronaut", 106), SHAKE)


@pytest.mark.parametrize("name", FILLS)
def test_fill_is_left_out_and_comes_back_as_it_was(name, pair):
    (where, value), (image, truth) = FILLS[name], pair
    filled = np.where(where, np.float32(value), image)
    result, masked = dt.deconvolve(filled, SHAKE), dt.deconvolve(image, SHAKE, mask=~where).image
    assert result.params["invalid_pixels"] == where.sum()
    np.testing.assert_array_equal(result.image, np.where(where, filled, masked))
    assert psnr(result.image[~where], truth[~where]) > psnr(image[~where], truth[~where]) + 3


def test_it_can_be_turned_off_and_a_users_mask_is_still_filled_in(pair):
    image, mask = np.where(ROWS == 0, 0, pair[0]), RIM != 20
    assert "invalid_pixels" not in dt.deconvolve(image, SHAKE, auto_mask=False, **QUICK).params
    result = dt.deconvolve(np.where(mask, image, 5), SHAKE, mask=mask)
    assert result.params["invalid_pixels"] == 96 and not result.image[0].any()
    assert psnr(result.image[~mask], pair[1][~mask]) > 20


def test_a_frame_inside_a_frame(pair):
    image = np.where(RIM < 2, 1, np.where(RIM < 5, 0, pair[0]))
    assert dt.deconvolve(image, SHAKE, **QUICK).params["invalid_pixels"] == (RIM < 5).sum()


def test_bars_are_found_through_jpegs_ringing(pair):
    bars, stream = (ROWS < 13) | (ROWS > 84), io.BytesIO()
    Image.fromarray(np.uint8(255 * np.where(bars, 0, pair[0]).clip(0, 1))).save(stream, "JPEG", quality=85)
    assert (
        dt.deconvolve(np.asarray(Image.open(stream)), SHAKE, **QUICK).params["invalid_pixels"] == bars.sum()
    )


@pytest.mark.parametrize("name", ["astronaut", "coffee", "chelsea"])
def test_a_colour_jpegs_bars_are_left_out_of_all_its_colours(name):
    image, stream = capture(photograph(name, 106, colour=True), SHAKE)[0].clip(0, 1), io.BytesIO()
    image[:, (bars := (ROWS < 21) | (ROWS > 74))] = 0
    Image.fromarray(np.uint8(255 * image.transpose(1, 2, 0))).save(stream, "JPEG", quality=88)
    result = dt.deconvolve(np.asarray(Image.open(stream)), SHAKE, channel_axis=-1, **QUICK)
    assert result.params["invalid_pixels"] == 3 * bars.sum()


@pytest.mark.parametrize(("name", "width", "value"), [("chelsea", 1, 1), ("chelsea", 4, 0), ("coffee", 3, 1)])
def test_a_thin_frame_is_found_in_a_jpeg(name, width, value):
    image, stream = capture(photograph(name, 106, colour=True), SHAKE)[0].clip(0, 1), io.BytesIO()
    image[:, (frame := width > RIM)] = value
    Image.fromarray(np.uint8(255 * image.transpose(1, 2, 0))).save(stream, "JPEG", quality=90)
    result = dt.deconvolve(np.asarray(Image.open(stream)), SHAKE, channel_axis=-1, **QUICK)
    assert result.params["invalid_pixels"] == 3 * frame.sum()


@pytest.mark.parametrize("seed", range(8))
def test_stars_that_touch_a_bar_do_not_hide_it(seed):
    random = np.random.default_rng(seed)
    stars = 10 ** random.uniform(3, 5.5, (96, 96)) * (random.random((96, 96)) < 0.006)
    image = np.where(ROWS < 3, 0, random.poisson(dt.blur(stars, PSFS["gaussian"]) + 120))
    assert dt.deconvolve(image, PSFS["gaussian"], **QUICK).params["invalid_pixels"] == 3 * 96


def test_a_code_in_a_reference_does_not_spoil_a_calibration():
    image, reference = capture(photograph("astronaut", 90), dt.psf.gaussian(1.5))
    reference = np.where(np.pad(np.ones((3, 3), bool), (30, len(image) - 33)), -9999, reference)
    found = dt.calibrate_psf(image, reference, psf_size=13, model="gaussian", restoration=None)
    assert found.params["sigma"] == pytest.approx(1.5, rel=0.05)


def test_a_tile_that_lies_wholly_in_the_fill_of_a_store_keeps_it(pair, tmp_path):
    dt.io.write(tmp_path / "in.zarr", np.where(ROWS < 70, -9999, pair[0]))
    result = dt.deconvolve_zarr(tmp_path / "in.zarr", tmp_path / "out.zarr", SHAKE, method="tv", tile=16)
    assert result.params["invalid_pixels"] == 70 * 96 and (result.image[:70] == -9999).all()


def test_a_black_bar_over_a_night_sky(pair):
    image = np.uint8(
        np.where(ROWS < 4, 0, 255 * np.where(ROWS < 40, 0.04, 0.04 + pair[0] * (ROWS - 40) / 56))
    )
    assert dt.deconvolve(image, SHAKE, **QUICK).params["invalid_pixels"] == 4 * 96


def test_a_black_bar_over_a_clipped_sky_leaves_the_sky_as_data():
    image = capture(np.where(np.arange(106)[:, None] < 35, 3, photograph("coins", 106)), SHAKE)[0].clip(0, 1)
    assert dt.deconvolve(np.where(ROWS < 4, 0, image), SHAKE, **QUICK).params["invalid_pixels"] == 4 * 96


def test_blank_planes_of_a_stack_and_the_fill_of_one_channel():
    psf = dt.psf.gaussian(1.0, sigma_z=1.0)[None, None]
    stack = np.random.default_rng(0).poisson(200, (2, 8, 24, 24))
    stack[0, -2:], stack[1, :, :, :3] = 0, 0
    assert dt.deconvolve(stack, psf, **QUICK).params["invalid_pixels"] == (stack == 0).sum()


@pytest.mark.parametrize("psf", PSFS)
@pytest.mark.parametrize("noise", [0, 0.005])
@pytest.mark.parametrize("scene", ["horizon", "skyline", "lamp", "black", "stars"])
def test_what_the_blur_has_made_is_data(scene, noise, psf):
    light, random = 0.1 + 0.6 * photograph("coins", 96), np.random.default_rng(0)
    light = {
        "horizon": np.where(ROWS < 30, 3, light),
        "skyline": np.where(30 + 10 * np.sin(COLUMNS / 6) > ROWS, 8, light),
        "lamp": np.where((abs(ROWS - 40) < 3) & (abs(COLUMNS - 50) < 3), 300, light),
        "black": np.where(RIM > 25, light, 0),
        "stars": 30.0 * (random.random(light.shape) < 0.002),
    }[scene]
    image = capture(light.astype("f4"), PSFS[psf], noise)[0].clip(0, 1)
    for stored in image, np.round(255 * image), random.poisson(20 * image):
        assert "invalid_pixels" not in dt.deconvolve(stored, PSFS[psf], **QUICK).params


def test_tiles_and_stores_leave_fill_out_too(pair, tmp_path):
    (where, _), options = FILLS["black corner"], {"method": "tv", "tile": 48}
    image = np.where(where, 0, pair[0])
    dt.io.write(tmp_path / "in.zarr", image)
    whole = dt.deconvolve(image, SHAKE, method="tv").image
    stored = dt.deconvolve_zarr(tmp_path / "in.zarr", tmp_path / "out.zarr", SHAKE, **options)
    for result in dt.deconvolve(image, SHAKE, **options), stored:
        assert result.params["invalid_pixels"] == where.sum() and not result.image[:][where].any()
        assert psnr(result.image[:], whole) > 40


def test_a_frame_does_not_stop_the_blind_search():
    image, truth = capture(0.1 + 0.8 * photograph("astronaut", 170), SHAKE, 0.005)
    framed = np.pad(image[1:-1, 1:-1], 1, constant_values=1)
    plain, result = (dt.deconvolve_blind(y, psf_size=15) for y in (image, framed))
    scores = [psnr(*dt.metrics.align(x.image[8:-8, 8:-8], truth[8:-8, 8:-8])) for x in (plain, result)]
    assert (result.image[0] == 1).all() and scores[1] > scores[0] - 1


def test_one_frames_fill_is_made_up_for_by_the_others():
    frames = np.stack(
        [capture(photograph("astronaut", 102), dt.psf.gaussian(s, size=7))[0] for s in (0.8, 1.2)]
    )
    frames[0, :4], frames[:, :, -3:] = -5, -5
    result = dt.deconvolve_multiframe(frames, psf_size=9, restoration="tv")
    assert (result.frames[frames == -5] == -5).all()
    assert (result.image[:, -3:] == -5).all() and result.image[:, :-3].min() > -0.5
