"""Batches, blanks, masks, and outputs that lose nothing."""

import gzip
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from deconv_torch import io

QUICK = "--psf gaussian:1 --method wiener --weight 0.01 -q"
FLAT = np.full((24, 24), 100, "float32")


def ngff(group, data=FLAT):
    group.create_array("0", data=data)
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [1, 1]}]}
    axes = [{"name": name, "type": "space"} for name in "yx"]
    group.attrs["ome"] = {"version": "0.5", "multiscales": [{"axes": axes, "datasets": [level]}]}


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def test_a_folder_gives_a_result_for_each_image_and_names_the_rest(deconv):
    Path("in/deeper").mkdir(parents=True)
    fits.writeto("in/a.fits", FLAT)
    Path("in/a.fits.gz").write_bytes(gzip.compress(Path("in/a.fits").read_bytes()))
    fits.writeto("in/b.fit.gz", FLAT)
    for name in "c.fits.fz", "d.fz":
        fits.CompImageHDU(FLAT.astype("uint16")).writeto(f"in/{name}")
    for name in "e.bmp", "e.tif", "f.pgm", ".hidden.png":
        Image.fromarray(FLAT.astype("uint8")).save(f"in/{name}")
    Path("in/notes.txt").touch()
    done = deconv(f"restore in {QUICK} -o out")
    assert done.status == 0 and done.err.strip().endswith(": .hidden.png, deeper/, notes.txt")
    names = ["a.fits", "a.fits.gz", "b.fit", "c.fits", "d.fits", "e.bmp.tif", "e.tif", "f.tif"]
    assert sorted(path.name for path in Path("out").iterdir()) == names
    for name in names:
        assert_allclose(io.read(f"out/{name}").data, 100, rtol=1e-3)


def test_microscope_files_become_ome_tiff(deconv, data_root):
    vendor = data_root / "formats/vendor"
    done = deconv(f"restore {vendor}/cluster.nd2 {vendor}/xz.lif {QUICK} --boundary circular --float -o out")
    assert done.status == 0 and "section along X and Z" in done.err
    for name in "cluster.nd2", "xz.lif":
        before, after = io.read(vendor / name, index=0), io.read(f"out/{name[:-4]}.ome.tif")
        assert after.metadata["optics"] == before.metadata["optics"]
        assert_allclose(after.data.mean((2, 3, 4)), before.data.mean((2, 3, 4)), rtol=0.02)


@pytest.mark.parametrize("inputs", ["p.zarr", "p.zarr/*/*/0", "p.zarr/A", "."])
def test_the_fields_of_a_plate_are_a_batch(deconv, inputs):
    row = zarr.open_group("p.zarr").require_group("A")
    for well in 1, 2:
        ngff(row.require_group(str(well)).require_group("0"), well * FLAT)
    assert deconv(f"restore {inputs} {QUICK} -o out/").status == 0
    for well in 1, 2:
        assert_allclose(io.read(f"out/p-A-{well}-0.zarr").data, 100 * well, rtol=1e-3)


@pytest.mark.parametrize("flags", ["", "--linear"])
def test_the_advice_to_use_index_works_from_zarr_to_zarr(deconv, flags):
    for number in 0, 1:
        ngff(zarr.open_group("a.zarr").require_group(str(number)), FLAT + number)
    assert "--index picks another" in deconv(f"restore a.zarr {QUICK} -o first.zarr").err
    assert deconv(f"restore a.zarr --index 1 {QUICK} {flags} -o o.zarr").lines == []
    assert_allclose(io.read("o.zarr").data, 101, rtol=1e-3)


@pytest.mark.parametrize("suffix", ["fits", "tif", "npy", "mrc", "zarr"])
def test_blank_planes_and_footprints_stay_nan(deconv, suffix):
    cube = np.stack([FLAT] * 3)
    cube[0], cube[1, :, :2], cube[2, 9:14, 9:14] = np.nan, np.nan, np.nan  # the last spans four tiles
    expected = cube.copy()
    cube[2, 20, 11:13] = np.inf
    io.write(f"a.{suffix}", cube, axes="TYX")
    done = deconv(f"restore a.{suffix} --axes TYX {QUICK} --tile 12 -o o.{suffix}")
    assert done.status == 0 and len(done.lines) == 1
    assert "651 NaN" in done.err and "649 in blank planes or areas stay NaN, and 2 in small" in done.err
    assert_allclose(io.read(f"o.{suffix}").data, expected, rtol=1e-2)


def test_a_blank_colour_stays_nan(deconv):
    picture = np.stack([FLAT, np.nan * FLAT, 2 * FLAT])
    io.write("a.tif", picture, axes="CYX")
    assert deconv(f"restore a.tif {QUICK} -o o.tif").status == 0
    assert_allclose(io.read("o.tif").data, picture, rtol=1e-3)


def test_raw_mosaics_are_refused_by_name(deconv):
    fits.writeto("a.fits", FLAT, fits.Header({"BAYERPAT": "RGGB"}))
    tifffile.imwrite(
        "a.tif", FLAT.astype("uint16"), photometric="cfa", extratags=[(33422, "B", 4, (0, 1, 1, 2))]
    )
    for name in "a.fits", "a.tif":
        done = deconv(f"restore {name} {QUICK} -o o.tif")
        assert done.status == 1 and "mosaic (Bayer pattern RGGB)" in done.err
    fits.writeto("demosaiced.fits", np.stack([FLAT] * 3), fits.Header({"BAYERPAT": "RGGB"}))
    assert deconv(f"restore demosaiced.fits --axes CYX {QUICK} -o o.tif").status == 0


@pytest.mark.parametrize(
    "paths",
    [
        "labelled.zarr -o labelled.zarr",
        "labelled.zarr -o .",
        "labelled.zarr -o labelled.zarr --linear",
        "plain.zarr -o labelled.zarr",
        "series.zarr --index 0 -o series.zarr",
        "series.zarr/0 -o series.zarr",
        "series.zarr --index 0 -o series.zarr/1",
        "plain.zarr/0 -o plain.zarr",
        "two.fits --index 0 -o two.fits",
        "two.tif --index 1 -o two.tif",
    ],
)
def test_overwriting_never_loses_other_parts(deconv, paths):
    for name in "plain.zarr", "labelled.zarr", "labelled.zarr/labels/cells", "series.zarr/0", "series.zarr/1":
        store, _, inside = name.partition("/")
        ngff(zarr.open_group(store).require_group(inside) if inside else zarr.open_group(store))
    fits.HDUList([fits.PrimaryHDU(FLAT), fits.ImageHDU(FLAT, name="ERR")]).writeto("two.fits")
    for plane in FLAT, FLAT[1:]:
        tifffile.imwrite("two.tif", plane, append=True)
    before = contents()
    done = deconv(f"restore {paths} {QUICK} --overwrite")
    assert done.status == 1 and "write to another name" in done.err and contents() == before


def test_a_lone_image_is_replaced_in_place(deconv):
    ngff(zarr.open_group("a.zarr"))
    assert deconv(f"restore a.zarr {QUICK} --background 10 -o a.zarr --overwrite").status == 0
    assert_allclose(io.read("a.zarr").data, 90, rtol=1e-3)


@pytest.mark.parametrize("suffix", ["tif", "zarr"])
@pytest.mark.parametrize(
    "flag", ["--mask plane.png", "--mask whole.npy", "--mask whole.zarr", "--saturation 5000"]
)
def test_masked_and_saturated_pixels_change_nothing(deconv, suffix, flag):
    frames = np.stack([FLAT, 2 * FLAT, 3 * FLAT])
    bad = frames.copy()
    bad[:, 5:8, 10:14] = 5000
    io.write(f"a.{suffix}", bad, axes="TYX")
    Image.fromarray(bad[0] < 5000).save("plane.png")
    np.save("whole.npy", bad < 5000)
    zarr.create_array("whole.zarr", data=bad < 5000)
    assert deconv(f"restore a.{suffix} {QUICK} {flag} --tile 12 -o o.{suffix}").lines == []
    assert_allclose(io.read(f"o.{suffix}").data, frames, rtol=1e-2)


def test_a_mask_that_does_not_fit_or_looks_inverted_is_named(deconv):
    np.save("a.npy", FLAT), np.save("small.npy", FLAT[1:]), np.save("inverted.npy", np.eye(24))
    assert (
        "(23, 24), but the image YX of (24, 24)"
        in deconv(f"restore a.npy {QUICK} --mask small.npy -o o.npy").err
    )
    assert "leaves out 96%" in deconv(f"restore a.npy {QUICK} --mask inverted.npy -o o.npy").err


def test_the_unnamed_axes_of_a_mask_are_told_by_their_lengths(deconv):
    image, valid = np.stack([[FLAT] * 3] * 2), np.ones((2, 24, 24), bool)
    image[1, :, 4, 4], valid[1, 4, 4] = 5000, False
    (
        io.write("a.tif", image, axes="TCYX"),
        io.write("b.tif", image[:, :2], axes="TCYX"),
        np.save("m.npy", valid),
    )
    assert "may be TYX or CYX" in deconv(f"restore b.tif {QUICK} --mask m.npy -o o.tif").err
    assert deconv(f"restore a.tif {QUICK} --mask m.npy -o o.tif").lines == []
    assert_allclose(io.read("o.tif").data, 100, rtol=1e-2)


def test_saturation_is_the_sensors_where_clipping_is_modelled(deconv):
    image = FLAT.copy()
    image[10:13, 10:13] = 900
    np.save("a.npy", image)
    command = "restore a.npy --psf gaussian:1 --method tv --weight 1 --iterations 5"
    deconv(f"{command} --saturation 900 -o b.npy"), deconv(f"{command} --sensor saturation=900 -o c.npy")
    assert_array_equal(np.load("b.npy"), np.load("c.npy"))
    assert "drop one" in deconv(f"{command} --saturation 900 --sensor saturation=800 -o d.npy").err


@pytest.mark.slow
def test_multiframe_leaves_out_a_blank_frame(deconv):
    frames = np.random.default_rng(0).uniform(100, 200, (32, 32)).astype("float32") + np.zeros(
        (3, 1, 1), "float32"
    )
    frames[1] = np.nan
    io.write("a.tif", frames, axes="TYX")
    flags = (
        "--psf-size 5 --iterations 1 --no-register --restoration wiener --save-frames f.tif --save-psf k.tif"
    )
    done = deconv(f"multiframe a.tif {flags} -o o.tif")
    assert done.status == 0 and "2 frames" in done.out and np.isfinite(io.read("o.tif").data).all()
    for name in "f.tif", "k.tif":
        assert np.isnan(io.read(name).data).all((1, 2)).tolist() == [False, True, False]


@pytest.mark.parametrize(
    "command",
    [
        "restore a.png --psf k.png -o k.png",
        "restore a.png --psf k.png -o d/../link.png",
        "restore a.png --psf link.png -o hard.png",
        "restore a.png --psf k.png -o o.png --report k.png",
        "restore a.png --psf k.png -o o.png --report a.png",
        "restore a.png --psf k.png -o o.png --report here/o.png",
        "restore k.png --psf k.png -o k.png",
        "restore a.png --psf k.png --mask m.png -o m.png",
        "restore a.png --psf k.png --mask m.zarr -o m.zarr",
        "restore a.png --psf k.zarr/0 -o k.zarr",
        "restore a.png d/m.png --psf k.png --mask m.png -o .",
        "blind a.png -o o.png --save-psf a.png",
        "blind a.png --restoration none -o a.png",
        "semiblind a.png --psf k.png -o o.png --save-psf hard.png",
        "parametric a.png --mask m.png -o o.png --save-psf m.png",
        "calibrate a.png --reference d/m.png --mask m.png -o m.png",
        "calibrate a.png --reference k.png -o hard.png",
        "multiframe a.png d/m.png --mask m.png -o o.png --report m.png",
        "psf show k.png -o link.png",
        "psf average k.png -o k.png",
        "psf prepare two.fits --index 0 -o two.fits",
    ],
)
def test_no_output_lands_on_a_file_that_is_read_or_on_another(deconv, command):
    Path("d").mkdir()
    for name in "a.png", "m.png", "d/m.png", "m.zarr", "k.png":
        io.write(name, FLAT.astype("uint8"))
    ngff(zarr.open_group("k.zarr"))
    fits.HDUList([fits.PrimaryHDU(FLAT), fits.ImageHDU(FLAT)]).writeto("two.fits")
    Path("link.png").symlink_to("k.png"), Path("hard.png").hardlink_to("k.png"), Path("here").symlink_to(".")
    before = contents()
    done = deconv(f"{command} --overwrite")
    assert done.status == 1 and ("another name" in done.err or "written twice" in done.err), done.err
    assert contents() == before


@pytest.mark.parametrize("inputs", ["d", "d/*.tif"])
def test_a_folder_run_leaves_out_its_psf_and_mask(deconv, inputs):
    Path("d").mkdir()
    for name, image in ("a", FLAT), ("mask", FLAT), ("psf", np.pad([[1.0]], 2)):
        io.write(f"d/{name}.tif", image)
    before, flags = contents(), "--method wiener --weight 0.01 --background 10 --overwrite"
    done = deconv(f"restore {inputs} --psf d/psf.tif --mask d/../d/mask.tif {flags} -o d")
    assert done.status == 0 and "mask.tif, psf.tif" in done.err
    assert [path.name for path, content in contents().items() if content != before[path]] == ["a.tif"]
