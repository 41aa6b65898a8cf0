"""Properties that hold for every shape, type and scale. The examples are the same in each run."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import deconv_torch as dt

DTYPES = st.sampled_from(["uint8", "uint16", ">u2", "int16", "int32", "float32", ">f4", "float64"])
SEEDS = st.integers(0, 1000).map(np.random.default_rng)
SCALES = st.sampled_from([1e-6, 1e-3, 7.0, 1e6])


def examples(count):
    return settings(max_examples=count, derandomize=True, deadline=None, database=None)


@st.composite
def problems(draw):
    """An image and a PSF, which may be even, flat or longer than the image."""
    ndim, random = draw(st.integers(2, 3)), draw(SEEDS)
    leading = draw(st.lists(st.integers(1, 2), max_size=2))
    shape = [draw(st.sampled_from([1, 2, 5, 8, 13])) for _ in range(ndim)]
    if not leading and shape[-1] < 5:  # or it could be refused as channels-last
        leading = [1]
    psf = random.uniform(0.5, 1, [draw(st.integers(1, 4)) for _ in range(ndim)])
    return random.uniform(1, 120, (*leading, *shape)).astype(draw(DTYPES)), psf


def channel_axis(image, psf):
    """Named, so that a narrow image is not taken for channels-last."""
    return 0 if image.ndim > psf.ndim else None


@examples(60)
@given(
    problems(), st.sampled_from([("reflect", "reflect"), ("circular", "wrap"), ("zero", "constant")]), SCALES
)
def test_blur_is_scipys_convolution(problem, boundary, scale):
    image, psf = problem
    kernel = (psf / psf.sum()).reshape((1,) * (image.ndim - psf.ndim) + psf.shape)
    expected = ndimage.convolve(image.astype(float), kernel, mode=boundary[1])
    np.testing.assert_allclose(
        dt.blur(image, psf[None, None] * scale, boundary=boundary[0], channel_axis=channel_axis(image, psf)),
        expected,
        atol=1e-3,
    )


@examples(40)
@given(problems(), st.sampled_from(["tv", "wiener", "tikhonov", "richardson-lucy"]), SCALES)
def test_deconvolve_keeps_the_shape_and_scales_with_the_image(problem, method, scale):
    image, psf = problem
    before = image.copy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dt.DeconvolutionWarning)  # white noise is no blurred scene
        plain, unit, scaled = (
            dt.deconvolve(
                values, psf, method=method, iterations=3, channel_axis=channel_axis(image, psf)
            ).image
            for values in (image, image.astype(float), image.astype(float) * scale)
        )
    assert plain.shape == image.shape and plain.dtype.kind == "f" and np.isfinite(plain).all()
    np.testing.assert_array_equal(image, before)
    np.testing.assert_allclose(scaled / scale, unit, atol=1e-6 * np.abs(unit).max())
    np.testing.assert_allclose(plain, unit, atol=1e-2 * np.abs(unit).max())


@examples(70)
@given(
    st.sampled_from([".tif", ".ome.tif", ".fits", ".npy", ".zarr", ".ome.zarr", ".png"]),
    st.sampled_from(["YX", "CYX", "ZYX", "TYX", "CZYX", "TCYX", "TCZYX"]),
    st.lists(st.integers(2, 5), min_size=3, max_size=3),
    st.tuples(st.integers(1, 9), st.integers(1, 9)),
    DTYPES,
    SCALES,
    SEEDS,
)
def test_a_file_gives_back_what_was_written(suffix, axes, leading, plane, dtype, scale, random):
    if suffix == ".png":
        axes, leading, dtype = "CYX" if "C" in axes else "YX", [3], dtype if "u" in dtype else "uint16"
    shape, native = (*leading[: len(axes) - 2], *plane), np.dtype(dtype).newbyteorder("=")
    if native.kind == "f":
        data = (random.normal(size=shape) * scale).astype(dtype)
    else:
        data = random.integers(np.iinfo(native).min, np.iinfo(native).max, shape, endpoint=True).astype(dtype)
    with tempfile.TemporaryDirectory() as folder:
        dt.io.write(path := Path(folder, f"a{suffix}"), data, axes=axes)
        file = dt.io.read(path, axes=axes if suffix == ".npy" else None)
    assert file.axes == axes
    np.testing.assert_array_equal(file.data, data.astype(native), strict=True)


NUMBERS = ["0", "1", "2.5", "-3", "1e-9", "1e-300", "1e6", "1e39", "1e999", "nan", "inf", "", "٣", "1_0"]
PIECES = st.sampled_from([*NUMBERS, *",,;\t \n\n\r\"'#%.=:|\0\ufeff−", "x", "NA", "#N/A"])


@examples(200)
@given(st.binary(max_size=40) | st.lists(PIECES, max_size=20).map(lambda pieces: "".join(pieces).encode()))
def test_any_bytes_give_a_matrix_or_a_reason(content):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "psf.csv")).write_bytes(content)
        try:
            matrix = dt.io.read_psf(path).data
        except ValueError as error:
            assert "psf.csv" in str(error) and "Error" not in str(error)
        else:
            assert matrix.ndim == 2 and np.isfinite(matrix).all()


@examples(250)
@given(
    st.sampled_from([*dt.psf.MODELS, "widefield", " Disc ", ""]),
    st.lists(
        st.sampled_from(NUMBERS)
        | st.sampled_from(["1", "2", "sigma_z=2", "angle=-30", "size=3", "="])
        | st.text(max_size=2),
        max_size=5,
    ),
    st.sampled_from([None, 4, 5]),
)
def test_any_model_string_gives_a_psf_or_a_reason(name, values, size):
    try:
        psf = dt.psf.parse(f"{name}:{','.join(values)}", size=size)
    except ValueError as error:
        assert "PSF" in str(error)
    else:
        assert psf.min() >= 0 and float(psf.sum()) == pytest.approx(1, abs=1e-4)
