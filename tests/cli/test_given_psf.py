"""PSF files that are oversampled, or that hold several images."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import special

from deconv_torch import io
from deconv_torch.cli.flags import PSFOptions
from deconv_torch.cli.given_psf import GivenPSF

RESTORE = "restore s.fits -o o.fits --overwrite --method richardson-lucy --background 100 --iterations 20"


def collected(length, sigma):
    """What square pixels collect of a Gaussian in the middle of the array."""
    line = np.diff(special.ndtr((np.arange(length + 1) - length / 2) / sigma))
    return np.outer(line, line)


def star(arcsec=None):
    step = arcsec and arcsec / 3600
    cards = step and {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CD1_1": -step, "CD2_2": step}
    fits.writeto("s.fits", np.float32(100 + 5e4 * collected(33, 1.5)), fits.Header(cards or {}))


@pytest.mark.parametrize(
    ("cards", "arcsec", "factor", "length"),
    [
        ({"PIXELSCL": 0.025, "OVERSAMP": 4}, 0.1, 4, 65),
        ({"PIXELSCL": 0.025}, 0.1, 4, 64),
        ({"OVERSAMP": 2}, 0.1, 2, 32),
        ({"PIXELSCL": 0.025, "OVERSAMP": 4}, None, 4, 64),
        ({"PIXELSCL": 0.1 / 16, "OVERSAMP": 16}, 0.1, 16, 225),
        ({"PIXELSCL": 0.025, "OVERSAMP": 4}, 0.05, 2, 33),
    ],
)
def test_an_oversampled_psf_is_binned_in_place_and_keeps_flux(deconv, cards, arcsec, factor, length):
    star(arcsec)
    fits.writeto("p.fits", collected(length, 1.5 * factor), fits.Header(cards))
    done = deconv(f"{RESTORE} --psf p.fits")
    assert done.status == 0 and "--no-resample-psf uses it as it is" in done.err
    core = fits.getdata("o.fits")[13:20, 13:20]
    assert core.sum() == pytest.approx(5e4, rel=0.02)
    with pytest.warns(match="--no-resample-psf"):
        kernel = GivenPSF(PSFOptions(["p.fits"])).matching(io.read("s.fits"))[0, 0]
    assert np.abs(kernel - collected(len(kernel), 1.5)).sum() < 0.01


def test_oversampling_can_be_ignored_and_is_never_lost_in_silence(deconv):
    star(0.1)
    fits.writeto("p.fits", collected(25, 3), fits.Header({"OVERSAMP": 2}))
    assert "oversampled" not in deconv(f"{RESTORE} --psf p.fits --no-resample-psf").err
    assert "oversampled: 2 times" in deconv("psf show p.fits").out
    assert "does not record that the PSF is oversampled" in deconv("psf prepare p.fits -o k.tif").err
    assert "oversampled" in deconv("restore s.fits -o g.fits --method wiener --psf p.fits --psf-grid 1x1").err
    fits.setval("p.fits", "PIXELSCL", value=0.1)
    assert "yet states the image's own pixel size" in deconv(f"{RESTORE} --psf p.fits").err


def test_advice_about_the_psf_file_names_the_psfs_flags(deconv):
    star()
    fits.HDUList([fits.PrimaryHDU(collected(25, 4)), fits.ImageHDU(collected(13, 1.5))]).writeto("p.fits")
    assert "(--psf-index picks another)" in deconv(f"{RESTORE} --psf p.fits").err
    assert "picks another" not in deconv(f"{RESTORE} --psf p.fits --psf-index 1").err
    assert fits.getdata("o.fits")[13:20, 13:20].sum() == pytest.approx(5e4, rel=0.02)
    assert "(--index picks another)" in deconv("psf show p.fits").err
    for flags, cause in [
        ("--psf p.fits --psf-index 2", "--psf-index 2 is not among"),
        ("--psf p.fits --psf-index 1 --psf-axes ZYX", "--psf-axes ZYX does not fit"),
        ("--psf p.fits --psf-index 0 --psf-index 1", "one for each"),
        ("--psf gaussian:2 --psf-index 0", "--psf-index 0 picks an image of a file"),
    ]:
        done = deconv(f"{RESTORE} {flags}")
        assert done.status == 1 and cause in done.err


def test_each_channel_takes_its_own_image_of_one_file(tmp_path):
    fits.HDUList([fits.PrimaryHDU(collected(9, 2)), fits.ImageHDU(collected(9, 1))]).writeto(
        tmp_path / "p.fits"
    )
    kernels = GivenPSF(PSFOptions([str(tmp_path / "p.fits")] * 2, psf_index=[1, 0])).kernels
    np.testing.assert_allclose(kernels[0], [collected(9, 1), collected(9, 2)])
