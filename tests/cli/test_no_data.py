"""Transparent and no-data pixels take no part in a restoration, and come back as they were."""

import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from deconv_torch import io

QUICK = "--psf gaussian:1 --method wiener --weight 0.01"
HOLES = np.zeros((24, 24), bool)
HOLES[:, :3] = HOLES[12, 12] = True


def holed(value, dtype):
    return np.where(HOLES, np.array(value, dtype), np.array(100, dtype))


def geotiff(name, data, value):
    tifffile.imwrite(name, data, extratags=[(42113, "s", 0, str(value), True)])


@pytest.mark.parametrize("flags", ["", "--float", "--linear", "--mask m.npy"])
@pytest.mark.parametrize(
    ("dtype", "value"),
    [("u1", 0), ("u2", 65535), ("i2", -9999), ("f4", "-3.40282346639e+38"), ("f4", "nan"), ("f8", 1e30)],
)
def test_no_data_pixels_are_counted_and_kept(deconv, dtype, value, flags):
    data = holed(value, dtype)
    geotiff("a.tif", data, value), np.save("m.npy", ~np.eye(24, dtype=bool))
    done = deconv(f"restore a.tif {QUICK} {flags} -o o.tif")
    assert done.lines == [] and "73 transparent or no-data" in done.out
    with tifffile.TiffFile("o.tif") as tiff:
        result, declared = tiff.asarray(), tiff.pages.first.tags[42113].value
    assert_array_equal(result[HOLES], data[HOLES].astype(result.dtype))
    assert_array_equal(result[HOLES], np.array(float(declared), result.dtype))
    assert_allclose(result[~HOLES], 100, rtol=0.02)


@pytest.mark.parametrize("method", ["counts", "tv --nonnegative --iterations 20", "wiener"])
@pytest.mark.parametrize(("dtype", "value"), [("u1", 0), ("f4", 0), ("i4", -2147483647)])
def test_no_restored_pixel_becomes_no_data(deconv, dtype, value, method):
    data = np.where(HOLES, value, 1).astype(dtype)
    data[5:8, 8:20] = 100
    geotiff("a.tif", data, value)
    assert deconv(f"restore a.tif --psf gaussian:1 --method {method} -o o.tif").status == 0
    assert_array_equal(tifffile.imread("o.tif") == value, HOLES)


def test_blank_pixels_of_a_fits_file_are_not_filled_in(deconv):
    fits.writeto("a.fits", holed(-32768, "i2"), fits.Header({"BLANK": -32768}))
    assert deconv(f"restore a.fits {QUICK} -o o.fits").lines == []
    assert_array_equal(np.isnan(fits.getdata("o.fits")), HOLES)


@pytest.mark.parametrize(
    "options",
    [
        {"attributes": {"_FillValue": "AAAAAICHw8A="}},
        {"attributes": {"missing_value": -9999}},
        {"attributes": {"_ARRAY_DIMENSIONS": ["y", "x"]}, "zarr_format": 2, "fill_value": -9999},
    ],
)
def test_no_data_from_zarr_to_zarr(deconv, options):
    zarr.create_array("a.zarr", data=holed(-9999, "f4"), **options)
    assert deconv(f"restore a.zarr {QUICK} -o o.zarr").lines == []
    result = io.read("o.zarr")
    assert result.metadata["no_data"] == -9999
    assert_allclose(result.data, holed(-9999, "f4"), rtol=0.02)


def transparent(name, hidden):
    colours = np.where(HOLES[..., None], hidden, np.random.default_rng(0).integers(90, 110, (24, 24, 3)))
    picture = np.dstack([colours, np.where(HOLES, 0, 200)]).astype("u1")
    Image.fromarray(picture).save(name)
    return picture


@pytest.mark.parametrize(
    "command",
    [
        "restore {} --psf gaussian:1",
        f"restore {{}} {QUICK} --linear",
        "multiframe {0} {0} --psf-size 5 --iterations 1 --no-register --restoration wiener",
    ],
)
def test_what_transparency_hides_changes_nothing_and_is_kept(deconv, command):
    results = []
    for name, hidden in ("a.png", (0, 0, 0)), ("b.png", (255, 7, 31)):
        picture = transparent(name, hidden)
        assert deconv(f"{command.format(name)} -o o{name}").status == 0
        with Image.open(f"o{name}") as saved:
            results.append(np.asarray(saved))
        assert_array_equal(results[-1][HOLES], picture[HOLES])
        assert_array_equal(results[-1][..., 3], picture[..., 3])
    assert_array_equal(results[0][~HOLES], results[1][~HOLES])


def test_the_flag_makes_them_data(deconv):
    Image.fromarray(transparent("a.png", 50)[..., :3]).save("opaque.png")
    for name in "a.png", "opaque.png":
        assert "no-data" not in deconv(f"restore {name} {QUICK} --no-auto-mask -o o{name}").out
    assert_array_equal(io.read("oa.png").data, io.read("oopaque.png").data)


def test_an_empty_frame_is_kept_and_an_empty_file_refused(deconv):
    frames = np.stack([holed(7, "u1"), np.full((24, 24), 7, "u1")])
    io.write("a.tif", frames, io.ImageFile(frames, "TYX", None, {"no_data": 7}))
    assert deconv(f"restore a.tif {QUICK} -o o.tif").lines == []
    assert_array_equal(io.read("o.tif").data, frames)
    geotiff("b.tif", frames[1], 7)
    assert "--no-auto-mask" in deconv(f"restore b.tif {QUICK} -o p.tif").err
