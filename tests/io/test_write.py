import errno
import os
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageCms

from deconv_torch import io
from deconv_torch.errors import DeconvolutionWarning


def image(axes, dtype="uint8", alpha=False, **metadata):
    shape = [{"T": 2, "C": 3, "Z": 4, "Y": 6, "X": 7}[axis] for axis in axes]
    data = np.random.default_rng(0).integers(0, 128, shape).astype(dtype)
    opacity = (data.take(0, axes.index("C")) if "C" in axes else data) if alpha else None
    return io.ImageFile(data, axes, opacity, metadata)


@pytest.mark.parametrize("axes", ["YX", "CYX", "ZYX", "TYX", "TCZYX"])
@pytest.mark.parametrize("dtype", ["int8", "uint16", "float32", "float64"])
@pytest.mark.parametrize("suffix", [".TIF", ".ome.tif", ".fits"])
def test_values_axes_and_pixel_size_survive(tmp_path, axes, dtype, suffix):
    size = {"X": 0.1, "Y": 0.2, "unit": "um"} | ({"Z": 0.5} if "Z" in axes else {})
    like, path = image(axes, dtype, pixel_size=size), tmp_path / f"a b,c=1 (é)#李${{x}}{suffix}"
    io.write(path, like.data.astype(float), like)
    file = io.read(path)
    assert (file.axes, file.data.dtype, file.metadata["axes_guessed"]) == (axes, dtype, False)
    assert file.metadata["pixel_size"] == pytest.approx(size)
    assert_array_equal(file.data, like.data)


@pytest.mark.parametrize("axes", ["YX", "CYX"])
@pytest.mark.parametrize("suffix", [".png", ".tif", ".ome.tif"])
def test_alpha_survives(tmp_path, axes, suffix):
    like, path = image(axes, alpha=True), tmp_path / f"a{suffix}"
    io.write(path, like.data, like)
    with Image.open(path) as picture:
        assert_array_equal(picture.getchannel("A"), like.alpha)
    assert_array_equal(io.read(path).data, like.data)


def test_alpha_follows_the_type_or_is_dropped_aloud(tmp_path):
    like = image("CYX", alpha=True)
    io.write(tmp_path / "a.tif", like.data, like, dtype="float32")
    assert_allclose(tifffile.imread(tmp_path / "a.tif")[..., 3], like.alpha / 255, rtol=1e-6)
    with pytest.warns(DeconvolutionWarning, match="no alpha"):
        io.write(tmp_path / "a.jpg", like.data, like)


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif"])
def test_profile_and_dpi_survive(tmp_path, suffix):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    Image.new("RGB", (7, 6)).save(tmp_path / f"in{suffix}", icc_profile=profile, dpi=(300, 150))
    like = io.read(tmp_path / f"in{suffix}")
    io.write(tmp_path / f"out{suffix}", like.data, like)
    with Image.open(tmp_path / f"out{suffix}") as picture:
        assert picture.info["icc_profile"] == profile
        assert_allclose(np.array(picture.info["dpi"], float), (300, 150), rtol=1e-3)


def test_fits_header_survives(tmp_path):
    from astropy.io import fits

    fits.writeto(tmp_path / "in.fits", np.ones((3, 4), "uint16"), fits.Header({"OBJECT": "Titan"}))
    io.write(tmp_path / "out.fits", np.full((3, 4), 0.5), io.read(tmp_path / "in.fits"), dtype="float32")
    data, header = fits.getdata(tmp_path / "out.fits", header=True)
    assert header["OBJECT"] == "Titan" and (data == 0.5).all()


def test_npy_keeps_its_stored_order(tmp_path):
    np.save(tmp_path / "in.npy", stored := np.arange(126.0).reshape(6, 7, 3))
    like = io.read(tmp_path / "in.npy")
    io.write(tmp_path / "out.npy", like.data, like)
    assert_array_equal(np.load(tmp_path / "out.npy"), stored)


@pytest.mark.parametrize("shape", [(4, 6, 1), (4, 1, 7), (4, 6, 3)])
def test_thin_stacks(tmp_path, shape):
    data = np.random.default_rng(0).random(shape, np.float32)
    io.write(tmp_path / "a.tif", data, axes="ZYX")
    assert_array_equal(io.read(tmp_path / "a.tif").data, data, strict=True)


def test_a_guess_stays_a_guess(tmp_path):
    io.write(tmp_path / "a.tif", image("ZYX").data)
    assert io.read(tmp_path / "a.tif").metadata["axes_guessed"]


def test_frames_may_be_merged(tmp_path):
    like = image("TCYX", alpha=True)
    io.write(tmp_path / "a.png", like.data[0], like)
    assert_array_equal(io.read(tmp_path / "a.png").data, like.data[0])


@pytest.mark.parametrize("dtype", ["uint8", "int16", "uint32", "int64", "uint64"])
def test_integers_are_rounded_and_never_wrap(tmp_path, dtype):
    with pytest.warns(DeconvolutionWarning, match="50% of the values"):
        io.write(tmp_path / "a.npy", np.float32([[-1e30, 1.4, 1.6, np.inf]]), dtype=dtype)
    assert np.load(tmp_path / "a.npy").tolist() == [[np.iinfo(dtype).min, 1, 2, np.iinfo(dtype).max]]


def test_nan_in_an_integer_file_is_reported(tmp_path):
    with pytest.warns(DeconvolutionWarning, match="1 NaN"):
        io.write(tmp_path / "a.png", [[np.nan, 3]], image("YX"))
    assert io.read(tmp_path / "a.png").data.tolist() == [[0, 3]]


def test_floats_going_to_a_picture(tmp_path):
    io.write(tmp_path / "unit.png", [[0, 0.2, 1]])
    with pytest.warns(DeconvolutionWarning, match="peak, 500"):
        io.write(tmp_path / "counts.png", [[0.0, 100, 500]])
    for name in ("unit.png", "counts.png"):
        with Image.open(tmp_path / name) as picture:
            assert np.asarray(picture).tolist() == [[0, 13107, 65535]]


def test_16_bits_going_to_jpeg(tmp_path):
    io.write(tmp_path / "a.jpg", np.full((8, 8), 100 * 257.0), image("YX", "uint16"))
    assert (io.read(tmp_path / "a.jpg").data == 100).all()


@pytest.mark.parametrize(
    ("name", "axes", "dtype", "error"),
    [
        ("a.bmp", "YX", None, ValueError),
        ("a.png", "ZYX", None, ValueError),
        ("a.png", "YX", "float32", ValueError),
        ("absent/a.png", "YX", None, FileNotFoundError),
    ],
)
def test_the_check_foresees_the_write(tmp_path, name, axes, dtype, error):
    like = image(axes)
    with pytest.raises(error, match=name) as foreseen:
        io.check_writable(tmp_path / name, like, dtype=dtype)
    with pytest.raises(error) as met:
        io.write(tmp_path / name, like.data, like, dtype=dtype)
    assert str(foreseen.value) == str(met.value) and not list(tmp_path.iterdir())


def test_data_must_fit_like(tmp_path):
    like = image("YX", alpha=True)
    with pytest.raises(ValueError, match="alpha"):
        io.write(tmp_path / "a.png", like.data[1:], like)
    with pytest.raises(ValueError, match="axes"):
        io.write(tmp_path / "a.tif", image("ZYX").data, replace(like, alpha=None))


def test_overwriting_is_asked_for_and_keeps_permissions(tmp_path):
    path, ordinary = tmp_path / "a.npy", tmp_path / "ordinary"
    ordinary.touch()
    io.write(path, [[1]])
    assert path.stat().st_mode == ordinary.stat().st_mode
    with pytest.raises(FileExistsError):
        io.write(path, [[2]])
    path.chmod(0o640)
    io.write(path, [[3]], overwrite=True)
    assert np.load(path) == 3 and path.stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch, error):
    def fail(_):
        raise error

    path = tmp_path / "a.png"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(error)):
        io.write(path, [[1]], overwrite=True)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_a_file_that_appears_meanwhile_is_kept(tmp_path):
    path = tmp_path / "a.json"
    with pytest.raises(FileExistsError), io.atomic_write(path) as temporary:
        temporary.write_text("ours")
        path.write_text("theirs")
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "theirs"


@pytest.mark.parametrize("suffix", [".tif", ".ome.tif", ".fits", ".fits.fz", ".zarr", ".ome.zarr"])
@pytest.mark.parametrize(("dtype", "value"), [("uint8", 0), ("int8", 127), ("uint16", 65535), ("int16", -99)])
def test_a_no_data_value_stays_declared_and_marks_no_other_pixel(tmp_path, suffix, dtype, value):
    like = image("YX", dtype, no_data=value)
    io.write(tmp_path / f"a{suffix}", [[value + 0.2, 5]], like)
    file = io.read(tmp_path / f"a{suffix}")
    assert file.metadata["no_data"] == value and abs(int(file.data[0, 0]) - value) == 1
    io.write(tmp_path / f"b{suffix}", [[value, np.nan, 5]], like)
    assert io.absent_pixels(io.read(tmp_path / f"b{suffix}")).tolist() == [[True, True, False]]


def test_a_no_data_value_follows_the_type_or_is_dropped_aloud(tmp_path):
    data = np.array([[np.finfo("float64").min, 1]])
    like = io.ImageFile(data, "YX", None, {"no_data": float(data[0, 0])})
    io.write(tmp_path / "a.tif", data, like, dtype="float32")
    assert io.absent_pixels(io.read(tmp_path / "a.tif")).tolist() == [[True, False]]
    with pytest.warns(DeconvolutionWarning, match="cannot declare"):
        io.write(tmp_path / "a.npy", data, like)


@pytest.mark.parametrize("stated", ["-9999", "0.5", "nan", "none", ""])
def test_a_no_data_value_that_no_pixel_can_have_is_ignored(tmp_path, stated):
    tifffile.imwrite(tmp_path / "a.tif", image("YX").data, extratags=[(42113, "s", 0, stated, True)])
    assert "no_data" not in io.read(tmp_path / "a.tif").metadata
