import gzip
import itertools
import struct

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from deconv_torch import io

GREY = np.arange(0, 240, 10, dtype="uint8").reshape(4, 6)


def press_profile():
    """An ICC profile in which only black ink counts."""
    ramp = bytes(range(256))
    table = b"".join(bytes([0 if k else 255, 128, 128]) for *_, k in itertools.product((0, 1), repeat=4))
    identity = struct.pack(">9i", *(65536 * np.eye(3, dtype=int)).ravel())
    lut = b"mft1" + bytes([0, 0, 0, 0, 4, 3, 2, 0]) + identity + ramp * 4 + table + ramp * 3
    header = struct.pack(">I4xI", 144 + len(lut), 0x02100000) + b"prtrCMYKLab " + bytes(12) + b"acsp"
    return header.ljust(128, b"\0") + struct.pack(">I4sII", 1, b"A2B0", 144, len(lut)) + lut


@pytest.mark.parametrize("suffix", [".jpg", ".tif"])
@pytest.mark.parametrize(("inks", "grey"), [((255, 0, 0, 0), 255), ((0, 0, 0, 255), 0)])
def test_cmyk_goes_through_its_profile(tmp_path, suffix, inks, grey):
    Image.new("CMYK", (8, 6), inks).save(tmp_path / f"a{suffix}", icc_profile=press_profile())
    file = io.read(tmp_path / f"a{suffix}")
    assert file.data.shape == (3, 6, 8) and "icc_profile" not in file.metadata
    assert_allclose(file.data, grey, atol=2)  # without the profile, cyan would be (0, 255, 255)


def test_gzipped_fits(tmp_path):
    from astropy.io import fits

    fits.writeto(tmp_path / "a.fits", GREY.astype("uint16"), fits.Header({"OBJECT": "Titan"}))
    packed = gzip.compress((tmp_path / "a.fits").read_bytes())
    (path := tmp_path / "a.fits.gz").write_bytes(packed)
    file = io.read(path)
    assert_array_equal(file.data, GREY.astype("uint16"), strict=True)
    assert "Titan" in file.metadata["fits_header"]
    for damaged in (packed[: len(packed) // 2], gzip.compress(b"no FITS")):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=r"a\.fits\.gz"):
            io.read(path)


@pytest.mark.parametrize("suffix", [".tif", ".png"])
def test_white_is_zero_looks_the_same_afterwards(tmp_path, suffix):
    tifffile.imwrite(tmp_path / "in.tif", GREY, photometric="miniswhite")
    file = io.read(tmp_path / "in.tif")
    assert_array_equal(file.data, GREY)
    io.write(tmp_path / f"out{suffix}", file.data, file)
    with Image.open(tmp_path / f"out{suffix}") as picture:
        assert_array_equal(picture, 255 - GREY)


@pytest.mark.parametrize("suffix", [".tif", ".png"])
def test_premultiplied_colour_looks_the_same_afterwards(tmp_path, suffix):
    samples = np.stack([GREY // 2, GREY // 3, GREY // 4, GREY], axis=-1)
    tifffile.imwrite(tmp_path / "in.tif", samples, photometric="rgb", extrasamples=["assocalpha"])
    file = io.read(tmp_path / "in.tif")
    assert_array_equal(file.data[0], GREY // 2)
    io.write(tmp_path / f"out{suffix}", file.data, file)
    with Image.open(tmp_path / "in.tif") as before, Image.open(tmp_path / f"out{suffix}") as after:
        assert_allclose(np.asarray(after, float), np.asarray(before, float), atol=1)


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".fits", ".npy", ".zarr"])
def test_running_out_of_room_midway_leaves_nothing(tmp_path, suffix):
    resource = pytest.importorskip("resource")
    data = np.random.default_rng(0).integers(0, 256, (200, 200), dtype="uint8")
    io.check_writable(path := tmp_path / f"a{suffix}")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (8192, limits[1]))  # the system refuses to write any more
    try:
        with pytest.raises((OSError, ValueError), match=f"a{suffix}"):
            io.write(path, data)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(tmp_path.iterdir())
