import struct
import subprocess
import sys
import zlib

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps

from deconv_torch import io
from deconv_torch.errors import DeconvolutionWarning


def noise(*shape, dtype="uint8"):
    return np.random.default_rng(0).integers(0, np.iinfo(dtype).max, shape, dtype, endpoint=True)


def png(path, size, depth, colour_type, rows, interlace=0, **extra):
    """Encode a PNG from the specification alone."""
    chunks = {
        "IHDR": struct.pack(">IIBBBBB", *size, depth, colour_type, 0, 0, interlace),
        **extra,
        "IDAT": zlib.compress(b"".join(b"\0" + row for row in rows)),
        "IEND": b"",
    }
    bodies = [name.encode() + body for name, body in chunks.items()]
    packed = [struct.pack(">I", len(b) - 4) + b + struct.pack(">I", zlib.crc32(b)) for b in bodies]
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(packed))
    return path


def test_importing_loads_no_codec():
    code = (
        "import sys, deconv_torch.io; print({'PIL', 'tifffile', 'imagecodecs', 'astropy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_interlaced_16_bit_rgba_png(tmp_path, capfd, caplog):
    pixels = noise(9, 11, 4, dtype="uint16")
    adam7 = [(0, 8, 0, 8), (0, 8, 4, 8), (4, 8, 0, 4), (0, 4, 2, 4), (2, 4, 0, 2), (0, 2, 1, 2), (1, 2, 0, 1)]
    rows = [row.astype(">u2").tobytes() for y, dy, x, dx in adam7 for row in pixels[y::dy, x::dx]]
    file = io.read(png(tmp_path / "a.png", (11, 9), 16, 6, rows, interlace=1))
    assert (file.axes, file.data.dtype) == ("CYX", np.uint16)
    assert_array_equal(file.data, pixels[..., :3].transpose(2, 0, 1))
    assert_array_equal(file.alpha, pixels[..., 3])
    assert not capfd.readouterr().err and not caplog.records


def test_two_bit_png_with_a_transparent_value(tmp_path):
    file = io.read(png(tmp_path / "a.png", (4, 1), 2, 0, [bytes([0b00011011])], tRNS=b"\0\1"))
    assert file.data.tolist() == [[0, 85, 170, 255]]
    assert file.alpha.tolist() == [[255, 0, 255, 255]]


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif"])
def test_pictures_come_upright(tmp_path, orientation, suffix):
    path, exif = tmp_path / f"a{suffix}", Image.Exif()
    exif[274] = orientation
    Image.fromarray(noise(8, 12, 3)).save(path, exif=exif)
    with Image.open(path) as picture:
        assert_array_equal(io.read(path).data.transpose(1, 2, 0), ImageOps.exif_transpose(picture))


@pytest.mark.parametrize("mode", ["CMYK", "P", "1"])
@pytest.mark.parametrize("suffix", [".tif", ".other"])
def test_inks_and_palettes_become_light(tmp_path, mode, suffix):
    path, picture = tmp_path / f"a{suffix}", Image.fromarray(noise(8, 12, 3)).convert(mode)
    picture.save(path, "TIFF" if suffix == ".tif" else "JPEG" if mode == "CMYK" else "PNG")
    with Image.open(path) as picture:
        expected = np.asarray(picture.convert("RGB")).transpose(2, 0, 1).astype(int)
    assert_allclose(io.read(path).data, expected[0] if mode == "1" else expected, atol=1)


@pytest.mark.parametrize(
    "options", [{"byteorder": ">"}, {"bigtiff": True}, {"compression": "lzw"}, {"tile": (16, 16)}]
)
def test_planar_tiff(tmp_path, options):
    data = noise(3, 20, 30, dtype="uint16")
    tifffile.imwrite(tmp_path / "a.tif", data, photometric="rgb", planarconfig="separate", **options)
    file = io.read(tmp_path / "a.tif")
    assert file.axes == "CYX" and file.data.dtype.isnative and not file.metadata["axes_guessed"]
    assert_array_equal(file.data, data)


def test_imagej_hyperstack(tmp_path):
    data = noise(2, 5, 3, 6, 7)
    info = {"axes": "TZCYX", "unit": "micron", "spacing": 300, "zunit": "nm"}
    tifffile.imwrite(tmp_path / "a.tif", data, imagej=True, resolution=(10, 5), metadata=info)
    file = io.read(tmp_path / "a.tif")
    assert file.axes == "TCZYX"
    assert file.metadata["pixel_size"] == pytest.approx({"X": 0.1, "Y": 0.2, "Z": 0.3, "unit": "um"})
    assert_array_equal(file.data, data.swapaxes(1, 2))


def test_an_imagej_lookup_table_is_not_applied(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", noise(6, 7), imagej=True, colormap=noise(3, 256, dtype="uint16"))
    assert_array_equal(io.read(tmp_path / "a.tif").data, noise(6, 7))


def test_gif_frames_are_time(tmp_path):
    first, *rest = map(Image.fromarray, noise(3, 6, 7))
    first.save(tmp_path / "a.gif", save_all=True, append_images=rest)
    file = io.read(tmp_path / "a.gif")
    assert (file.axes, file.alpha) == ("TYX", None)
    assert_array_equal(file.data, noise(3, 6, 7))


@pytest.mark.parametrize(
    ("shape", "stored"),
    [((6, 7), "YX"), ((5, 6, 7), "ZYX"), ((3, 6, 7), "CYX"), ((6, 7, 3), "YXC"), ((2, 5, 6, 7), "CZYX")],
)
def test_unnamed_axes_are_guessed(tmp_path, shape, stored):
    np.save(tmp_path / "a.npy", noise(*shape))
    metadata = io.read(tmp_path / "a.npy").metadata
    assert (metadata["stored_axes"], metadata["axes_guessed"]) == (stored, stored != "YX")


def test_axes_are_named_in_stored_order(tmp_path):
    np.save(tmp_path / "a.npy", noise(6, 7, 5))
    file = io.read(tmp_path / "a.npy", axes="YXT")
    assert file.axes == "TYX" and not file.metadata["axes_guessed"]
    assert_array_equal(file.data, noise(6, 7, 5).transpose(2, 0, 1))
    for axes in ("YX", "YYX", "QYX", "TCZ"):
        with pytest.raises(ValueError, match="does not fit"):
            io.read(tmp_path / "a.npy", axes=axes)


@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        ({"BSCALE": 0.5, "BZERO": 10}, [9, 10, 12]),
        ({"BZERO": 32768}, [32766, 32768, 32772]),
        ({"BZERO": 32768, "BLANK": 0}, [32766, np.nan, 32772]),
    ],
)
def test_fits_scaling(tmp_path, cards, expected):
    cards = {"SIMPLE": "T", "BITPIX": 16, "NAXIS": 2, "NAXIS1": 3, "NAXIS2": 1, **cards}
    header = "".join(f"{key:8}= {value:>20}".ljust(80) for key, value in cards.items()) + "END"
    (tmp_path / "a.fits").write_bytes(header.ljust(2880).encode() + struct.pack(">3h", -2, 0, 4))
    assert_array_equal(io.read(tmp_path / "a.fits").data, [expected])


def test_fits_extensions(tmp_path):
    from astropy.io import fits

    path, data = tmp_path / "a.fits", noise(2, 6, 7, dtype="uint16")
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(data[0]), fits.CompImageHDU(data[1])]).writeto(path)
    with pytest.warns(DeconvolutionWarning, match="2 separate images"):
        assert_array_equal(io.read(path).data, data[0])
    assert_array_equal(io.read(path, index=1).data, data[1])
    with pytest.raises(ValueError, match="index=2"):
        io.read(path, index=2)


@pytest.mark.parametrize(
    ("array", "cause"),
    [(np.array([[{}]]), "pickled"), (np.ones(3), "not an image"), (np.ones((2, 2), complex), "not real")],
)
def test_arrays_that_are_not_images(tmp_path, array, cause):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(ValueError, match=cause):
        io.read(tmp_path / "a.npy")


def test_a_huge_header_is_refused(tmp_path):
    with pytest.raises(ValueError, match="max_bytes"):
        io.read(png(tmp_path / "a.png", (10**6, 10**6), 8, 0, [b""]))


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.tif", "z.tif", "z.ome.tif", "a.fits", "a.npy"])
def test_oversized_and_truncated_files_get_one_line(tmp_path, name):
    path = tmp_path / name
    io.write(path, noise(5, 64, 64) if "z" in name else noise(64, 64), axes="ZYX" if "z" in name else "YX")
    with pytest.raises(ValueError, match="max_bytes"):
        io.read(path, max_bytes=1000)
    whole = path.read_bytes()
    for size in (0, 9, 100, len(whole) // 2):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match=name) as caught:
            io.read(path)
        assert "\n" not in str(caught.value)


def test_a_stack_cut_between_pages_is_refused(tmp_path):
    path = tmp_path / "a.tif"
    first, *rest = map(Image.fromarray, noise(5, 32, 32))
    first.save(path, save_all=True, append_images=rest)
    with tifffile.TiffFile(path) as tiff:
        cut = tiff.pages[3].offset
    path.write_bytes(path.read_bytes()[:cut])
    with pytest.raises(ValueError, match="truncated"):
        io.read(path)


def test_a_missing_file(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent"):
        io.read(tmp_path / "absent.png")
