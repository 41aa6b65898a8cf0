"""Files made by other programs, checked against other readers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps

from deconv_torch import io
from deconv_torch.errors import DeconvolutionWarning


def test_pictures_agree_with_pillow(data_root):
    patterns = "png/*.png", "jpeg/32*", "jpeg/*_6.jpg", "tiff/*lzw*", "tiff/*uncompressed*"
    for path in (path for pattern in patterns for path in data_root.glob(f"formats/{pattern}")):
        file = io.read(path)
        with Image.open(path) as picture:
            if picture.mode == "I;16":
                assert_array_equal(file.data, picture)
                continue
            expected = np.asarray(ImageOps.exif_transpose(picture).convert("RGBA")).transpose(2, 0, 1)
        shift = 8 if path.stem.endswith("16") else 0  # Pillow keeps only the high byte
        assert_array_equal(np.broadcast_to(file.data >> shift, expected[:3].shape), expected[:3], str(path))
        assert_array_equal(255 if file.alpha is None else file.alpha >> shift, expected[3])


def test_fits_agrees_with_astropy(data_root):
    from astropy.io import fits

    for name, index, unit in [("scale", 0, 0), ("blank", 0, 0), ("test0", 2, 3)]:
        path = data_root / f"formats/fits/{name}.fits"
        assert_allclose(io.read(path, index=index).data, fits.getdata(path, unit), rtol=1e-6, atol=1e-3)
    with pytest.raises(ValueError, match="a table and no image"):
        io.read(data_root / "formats/fits/tb.fits")


def test_pages_of_different_sizes(data_root):
    with pytest.warns(DeconvolutionWarning, match="2 separate images"):
        assert io.read(data_root / "formats/tiff/shapes_multi_size.tif").data.shape == (3, 72, 128)


@pytest.mark.parametrize(
    ("name", "axes", "shape"),
    [
        ("formats/tiff/mini-t1-head.tif", "ZYX", (32, 32, 32)),
        ("formats/tiff/multi-channel.ome.tif", "CYX", (3, 167, 439)),
        ("formats/tiff/z-series.ome.tif", "ZYX", (5, 167, 439)),
        ("formats/tiff/shapes_hyper.tif", "CYX", (7, 72, 128)),
        ("formats/png/basn6a16.png", "CYX", (3, 32, 32)),
        ("formats/fits/scale.fits", "YX", (21, 20)),
        ("formats/fits/test0.fits", "YX", (40, 40)),
        ("microscopy/raw_bead_psf/psf.tif", "ZYX", (61, 128, 128)),
        ("titan/titanhe_153_IF_scaled.fits", "YX", (512, 512)),
        ("speckle/hu940ani.gif", "TCYX", (40, 3, 128, 128)),  # its palette is not quite grey
    ],
)
def test_a_copy_equals_its_source(data_root, tmp_path, name, axes, shape):
    source = io.read(data_root / name, index=0)
    assert (source.axes, source.data.shape) == (axes, shape)
    path = tmp_path / name.split("/")[-1].replace(".gif", ".tif")
    io.write(path, source.data.astype(float), source)
    copy = io.read(path)
    assert copy.axes == axes
    assert_array_equal(copy.data, source.data, strict=True)
    assert_array_equal(copy.alpha, source.alpha)
    assert copy.metadata.get("pixel_size", {}) == pytest.approx(source.metadata.get("pixel_size", {}))
