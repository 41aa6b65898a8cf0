"""What the commands decide for themselves: the method for a file, and which of its pixels are valid."""

import re

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from numpy.testing import assert_array_equal
from scipy.ndimage import gaussian_filter
from skimage import data

from deconv_torch import io

RESTORE = "restore --psf gaussian:1"
NOT_LEARNED = (["counts"], ["tv"])


def photograph(white=255):
    """A blurred and slightly noisy crop, ``(3, 64, 64)``, as whole numbers up to ``white``."""
    sharp = np.moveaxis(data.astronaut()[40:168:2, 160:288:2], -1, 0) / 255
    noise = np.random.default_rng(0).normal(0, 0.005, sharp.shape)
    blurred = gaussian_filter(sharp, (0, 1, 1)) + noise
    return np.rint(white * blurred.clip(0, 1)).astype(np.min_scalar_type(white))


def methods(done):
    """What each file's summary names. Parts with different methods would give a text like ``learned/tv``."""
    assert done.status == 0, done.err
    return re.findall(r"chosen: method ([\w/-]+)", done.out)


@pytest.mark.parametrize(
    ("name", "white", "channels", "flags"),
    [
        ("a.png", 255, slice(None), ""),
        ("a.png", 65535, slice(None), ""),
        ("a.tif", 65535, slice(None), ""),
        ("a.png", 255, 1, ""),
        ("a.png", 255, slice(None), "--linear"),
        ("a.png", 65535, 1, "--linear"),
    ],
)
def test_pictures_get_the_learned_method(deconv, name, white, channels, flags):
    io.write(name, photograph(white)[channels])
    assert methods(deconv(f"{RESTORE} {name} {flags} -o o.tif")) == ["learned"]


@pytest.mark.parametrize(
    ("name", "white", "save"),
    [
        ("a.fits", 255, fits.writeto),
        ("a.tif", 255, lambda name, grey: tifffile.imwrite(name, grey, imagej=True)),
        ("a.ome.tif", 255, tifffile.imwrite),
        ("a.tif", 65535, tifffile.imwrite),
    ],
    ids=["FITS", "ImageJ", "OME", "16-bit grey"],
)
def test_the_same_scene_in_a_scientific_file_does_not(deconv, name, white, save):
    save(name, photograph(white)[1])
    assert methods(deconv(f"{RESTORE} {name} -o o.tif")) in NOT_LEARNED


@pytest.mark.parametrize("axes", ["TYX", "CYX"])
def test_all_parts_of_a_file_get_one_method_even_if_the_first_is_dark(deconv, axes):
    dark = np.zeros((64, 64), np.uint8)
    np.save("dark.npy", dark)
    np.save("both.npy", np.stack([dark, photograph()[1]]))
    assert methods(deconv(f"{RESTORE} dark.npy -o alone.npy")) in NOT_LEARNED
    assert methods(deconv(f"{RESTORE} both.npy --axes {axes} -o o.npy")) == ["learned"]


def test_each_file_of_a_batch_gets_its_own_method(deconv):
    io.write("a.png", photograph())
    fits.writeto("b.fits", photograph()[1])
    first, second = methods(deconv(f"{RESTORE} a.png b.fits -o out/"))
    assert first == "learned" and second in ("counts", "tv")


def test_a_black_bar_is_counted_and_returned_unchanged(deconv):
    picture = photograph()
    picture[:, :8] = 0
    io.write("a.png", picture)
    done = deconv(f"{RESTORE} a.png --float -o masked.tif")
    assert f"left out: {picture[:, :8].size} value(s) in a frame, a bar or fill" in done.out
    restored = io.read("masked.tif").data
    assert_array_equal(restored[:, :8], 0)
    assert np.abs(restored - picture)[:, 8:].mean() > 1

    done = deconv(f"{RESTORE} a.png --float --no-auto-mask -o whole.tif")
    assert done.status == 0 and "left out" not in done.out
    assert io.read("whole.tif").data[:, :8].any()
