"""BMP, WebP, AVIF, PGM, HEIC and camera raw."""

import sys
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from deconv_torch import io

# Two pictures that were drawn for these tests and encoded without loss, since pi-heif cannot encode.
DATA = Path(__file__).parent / "data"
RGBA = np.random.default_rng(0).integers(1, 256, (6, 8, 4), dtype="uint8")
BLACK, WHITE, COLOUR = 256, 4095, (600, 1500, 900)


@pytest.mark.parametrize("bands", [0, slice(3)])
def test_bmp(tmp_path, bands):
    (tmp_path / "a").write_bytes(imagecodecs.bmp_encode(np.ascontiguousarray(RGBA[..., bands])))
    assert_array_equal(io.read(tmp_path / "a").data, RGBA.transpose(2, 0, 1)[bands], strict=True)


def test_webp_with_alpha_or_frames(tmp_path):
    (tmp_path / "a").write_bytes(imagecodecs.webp_encode(RGBA, lossless=True))
    file = io.read(tmp_path / "a")
    assert_array_equal(np.dstack([*file.data, file.alpha]), RGBA)
    first, second = Image.fromarray(RGBA[..., :3]), Image.fromarray(RGBA[..., 1:])
    first.save(tmp_path / "b.webp", save_all=True, append_images=[second], lossless=True)
    file = io.read(tmp_path / "b.webp")
    assert file.axes == "TCYX"
    assert_array_equal(file.data[1], RGBA.transpose(2, 0, 1)[1:])


@pytest.mark.parametrize("bits", [8, 10, 12])
def test_avif_keeps_its_depth(tmp_path, bits):
    values = np.random.default_rng(0).integers(0, 2**bits, (16, 24, 3), dtype="u1" if bits == 8 else "u2")
    (tmp_path / "a").write_bytes(imagecodecs.avif_encode(values, 100, bitspersample=bits, speed=10))
    data = io.read(tmp_path / "a").data
    assert_allclose(data / np.iinfo(data.dtype).max, values.transpose(2, 0, 1) / (2**bits - 1), atol=1e-5)


@pytest.mark.parametrize("suffix", [".avif", ".webp"])
def test_pictures_come_upright(tmp_path, suffix):
    picture, exif = np.zeros((16, 32, 3), "uint8"), Image.Exif()
    picture[:8, :16], exif[274] = 250, 6
    Image.fromarray(picture).save(tmp_path / f"a{suffix}", exif=exif, quality=100, speed=10)
    assert_allclose(io.read(tmp_path / f"a{suffix}").data[0], np.rot90(picture[..., 0], -1), atol=12)


def test_heic_is_turned_once_and_keeps_its_depth():
    stored = np.zeros((16, 32, 3))
    stored[:8, :16], stored[8:] = (200, 40, 40), (40, 40, 200)
    file = io.read(DATA / "turned.heic")
    assert_allclose(file.data, np.rot90(stored, -1).transpose(2, 0, 1), atol=1)
    assert file.metadata["sensor"] == {"gamma": 2.4}
    assert_allclose(io.read(DATA / "deep.heic").data[1, 3], 4096 * np.arange(16), atol=64)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"P5 2 1 255\n\x0a\x20", np.uint8([[10, 32]])),
        (b"P5\r\n# twelve bits\r\n2 1\r\n4095\n\x0f\xff\x01\x02", np.uint16([[4095, 258]])),
        (b"P2\n2 2\n1000 # white\n1 2\n999 # last\n 4\n", np.uint16([[1, 2], [999, 4]])),
        (b"P6 1 1 65535 \x01\x00\x02\x00\x03\x01", np.uint16([[[256]], [[512]], [[769]]])),
    ],
)
def test_pgm_and_ppm_keep_their_values(tmp_path, content, expected):
    (tmp_path / "a").write_bytes(content)
    assert_array_equal(io.read(tmp_path / "a").data, expected, strict=True)
    (tmp_path / "a").write_bytes(content[:-2])
    with pytest.raises(ValueError, match="truncated"):
        io.read(tmp_path / "a")


def write_dng(path, mosaic, blacks=(BLACK,) * 4):
    """As cameras do: a preview first, and the RGGB mosaic in a subdirectory. The colours are sRGB's own."""
    from_xyz = [32406, -15372, -4986, -9689, 18758, 415, 557, -2040, 10570]
    camera = [
        (271, "s", 0, "Maker"),
        (272, "s", 0, "Model"),
        (50706, "B", 4, (1, 4, 0, 0)),
        (50721, "2i", 9, [x for value in from_xyz for x in (value, 10000)]),
        (50728, "2I", 3, [x for value in COLOUR for x in (value, COLOUR[1])]),  # as shot, COLOUR is grey
        (50778, "H", 1, 21),
    ]
    sensor = [(33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2)), (50713, "H", 2, (2, 2))]
    sensor += [(50714, "H", 4, blacks), (50717, "H", 1, WHITE)]
    with tifffile.TiffWriter(path) as tiff:
        tiff.write(np.zeros((8, 8, 3), "uint8"), subfiletype=1, subifds=1, extratags=camera, metadata=None)
        tiff.write(mosaic.astype("uint16"), photometric="cfa", extratags=sensor, metadata=None)


@pytest.mark.parametrize("name", ["a.dng", "renamed.tif"])
@pytest.mark.parametrize("blacks", [(BLACK,) * 4, (BLACK + 9, BLACK, BLACK + 2, BLACK + 30)])
def test_raw_is_demosaiced_in_the_counts_of_its_sensor(tmp_path, name, blacks):
    red, green, blue = COLOUR
    light = np.tile([[red, green], [green, blue]], (24, 32))
    light[32:] = -20  # noise reaches below the black level
    write_dng(tmp_path / name, light + np.tile(np.reshape(blacks, (2, 2)), (24, 32)), blacks)
    file = io.read(tmp_path / name)
    assert (file.axes, file.data.shape) == ("CYX", (3, 48, 64))
    assert file.metadata["sensor"] == {"gamma": 1, "offset": BLACK, "saturation": WHITE}
    assert_array_equal(file.data[:, 12, 30], np.add(COLOUR, BLACK))
    assert_array_equal(file.data[:, 42, 30], BLACK - 20)
    io.write(tmp_path / "b.jpg", file.data, file)
    grey = 255 * (1.055 * (green / (WHITE - BLACK)) ** (1 / 2.4) - 0.055)
    assert_allclose(io.read(tmp_path / "b.jpg").data[:, 12, 30], grey, atol=2)


def test_an_unknown_raw_file_is_not_taken_for_its_preview(tmp_path):
    tifffile.imwrite(tmp_path / "a.nef", RGBA[..., :3])
    with pytest.raises(ValueError, match="LibRaw does not know"):
        io.read(tmp_path / "a.nef")


@pytest.mark.parametrize(
    ("start", "codec", "module", "package"),
    [
        (b"\xda\xce\xbe\x0a", "nd2", "nd2", "nd2"),
        (b"\x70\0\0\0\1\0\0\0\x2a", "lif", "liffile", "liffile"),
        (b"ZISRAWFILE", "czi", "pylibCZIrw", "pylibCZIrw"),
        (bytes(208) + b"MAP ", "mrc", "mrcfile", "mrcfile"),
        (b"\0\0\0\x18ftypheic", "heic", "pi_heif", "pi-heif"),
        (b"FUJIFILM", "raw", "rawpy", "rawpy"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_damaged_file_or_a_missing_extra_is_named(tmp_path, monkeypatch, start, codec, module, package):
    (path := tmp_path / "a.raf").write_bytes(start + bytes(20))
    with pytest.raises((ValueError, OSError), match=r"a\.raf"):
        io.read(path)
    monkeypatch.delitem(sys.modules, f"deconv_torch.io.formats.{codec}")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ValueError, match=f"pip install {package}$"):
        io.read(path)
