from types import SimpleNamespace

import numpy as np
import pytest
import torch

import deconv_torch as dt
from tests.scenes import capture, photograph, psnr

PSF = dt.psf.shake(9, seed=3).numpy()


@pytest.fixture(scope="module")
def pair():
    return capture(0.1 + 0.8 * photograph(size=136), PSF)


@pytest.mark.parametrize("method", ["auto", "tv", "wiener", "richardson-lucy"])
def test_tiles_match_one_piece_within_005_db_and_leave_no_seam(method, pair):
    image, truth = pair
    whole, tiled = (dt.deconvolve(image, PSF, method=method, tile=tile) for tile in (0, 64))
    assert tiled.status is whole.status and tiled.params["tile"] == 64
    assert tiled.params["noise_level"] == whole.params["noise_level"]
    assert abs(psnr(tiled.image, truth) - psnr(whole.image, truth)) < 0.05
    step = np.diff(tiled.image - whole.image, axis=1)[:, 63]
    assert step.std() < 0.25 * (whole.image - truth).std()


@pytest.mark.parametrize("boundary", ["circular", "reflect", "zero"])
def test_tiles_keep_the_boundary_rule(boundary):
    image = dt.blur(photograph(size=64), PSF, boundary=boundary)
    options = {"method": "tv", "weight": 1e-3, "boundary": boundary}
    assert psnr(*(dt.deconvolve(image, PSF, tile=tile, **options).image for tile in (0, 32))) > 48


def test_tiles_take_batches_channels_masks_and_volumes():
    psf = dt.psf.gaussian(0.7, sigma_z=0.7, size=(3, 3, 3))
    image = dt.blur(torch.rand(2, 2, 10, 20, 21), psf) * torch.tensor([1.0, 100]).view(2, 1, 1, 1)
    mask = torch.rand(image.shape) > 0.02
    whole, tiled = (dt.deconvolve(image, psf, method="wiener", mask=mask, tile=tile) for tile in (0, 11))
    np.testing.assert_allclose(tiled.params["weight"], whole.params["weight"], rtol=1e-3)
    assert ((tiled.image - whole.image).flatten(2).std(2) < 0.01 * whole.image.flatten(2).std(2)).all()


def test_a_sample_of_a_large_image_gives_nearly_its_weight():
    scene = np.block([[photograph(name, 150) for name in ("camera", "coins", "astronaut")] * 3] * 8)
    image, options = capture(scene, PSF)[0], {"method": "tv", "iterations": 1}
    weights = [dt.deconvolve(image, PSF, tile=tile, **options).params["weight"] for tile in (0, 700)]
    assert weights[0] != weights[1] == pytest.approx(weights[0], rel=0.1)


def test_tiles_start_when_memory_is_short_and_the_hopeless_is_refused(monkeypatch):
    def leave(free):
        monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=free))

    image, options = np.zeros((1800, 1800), np.float32), {"method": "wiener", "iterations": 1, "weight": 0.1}
    leave(4e8)
    assert dt.deconvolve(image, PSF, **options).params["tile"] == 900
    with pytest.raises(MemoryError, match="leave tile at its default"):
        dt.deconvolve(image, PSF, tile=0, **options)
    leave(1e6)
    with pytest.raises(MemoryError, match="smaller tile"):
        dt.deconvolve(image, PSF, **options)


def test_a_grid_of_psfs_undoes_a_blur_that_varies():
    sharp, psfs = (
        photograph(size=96),
        np.stack([dt.psf.motion(7.0, angle, size=9).numpy() for angle in (0, 90)]),
    )
    share = np.clip((np.arange(96, dtype=np.float32) + 0.5) / 48 - 0.5, 0, 1)
    (left, truth), (right, _) = (capture(np.pad(sharp, 4, "reflect"), psf, 0.005) for psf in psfs)
    image = (1 - share) * left + share * right
    varying = dt.deconvolve(image, psfs[None], psf_grid=True, method="tv").image
    assert (
        psnr(varying, truth)
        > max(psnr(image, truth), psnr(dt.deconvolve(image, psfs.mean(0)).image, truth)) + 2
    )
