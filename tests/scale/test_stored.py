import os
import signal
import warnings

import numpy as np
import pytest
import zarr

import deconv_torch as dt
from deconv_torch.cli import main
from tests.scenes import capture, photograph

PSF = dt.psf.shake(7, seed=3).numpy()
OPTIONS = {"method": "tv", "iterations": 10, "tile": 32}


@pytest.fixture
def image(tmp_path):
    pixels = capture(photograph(size=102), PSF)[0]
    dt.io.write(tmp_path / "in.zarr", pixels)
    return pixels


def test_an_interrupted_job_resumes_to_the_result_in_memory(tmp_path, image):
    def interrupt(share):
        if share > 0.4:
            raise KeyboardInterrupt

    paths = tmp_path / "in.zarr", tmp_path / "out.zarr"
    with pytest.raises(KeyboardInterrupt):
        dt.deconvolve_zarr(*paths, PSF, progress=interrupt, **OPTIONS)
    assert not paths[1].exists()
    with pytest.raises(FileExistsError, match="another job"):
        dt.deconvolve_zarr(*paths, PSF.T, **OPTIONS)
    result = dt.deconvolve_zarr(*paths, PSF, **OPTIONS)
    assert result.params["resumed_tiles"] == 4
    np.testing.assert_array_equal(dt.io.read(paths[1]).data, dt.deconvolve(image, PSF, **OPTIONS).image)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.zarr", "out.zarr"]
    with pytest.raises(FileExistsError, match="exists"):
        dt.deconvolve_zarr(*paths, PSF, **OPTIONS)


def test_the_command_keeps_axes_and_type_with_a_psf_for_each_channel(tmp_path, image):
    stack = (5000 + 20000 * np.stack([[image, image.T], [image[::-1], image]])[..., :40, :40]).astype(
        np.uint16
    )
    dt.io.write(tmp_path / "stack.zarr", stack, axes="TCYX")
    psfs = ["gaussian:1.0", "gaussian:1.1"]
    arguments = ["restore", str(tmp_path / "stack.zarr"), "-o", str(tmp_path / "out.zarr"), "--weight", "100"]
    assert main([*arguments, "--psf", psfs[0], "--psf", psfs[1], "--boundary", "circular"]) == 0
    saved = dt.io.read(tmp_path / "out.zarr")
    assert (saved.axes, saved.data.dtype) == ("TCYX", np.uint16)
    expected = dt.deconvolve(stack[1, 1], dt.psf.parse(psfs[1]), weight=100, boundary="circular").image
    np.testing.assert_allclose(saved.data[1, 1], expected.clip(0), atol=1)


@pytest.mark.slow
def test_a_cluster_finishes_although_a_worker_is_killed(tmp_path, image):
    from distributed import Client, LocalCluster

    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**settings) as cluster, Client(cluster) as client:
        victims = list(client.run(os.getpid).values())[:1]

        def kill(share):
            if victims and share > 0.1:
                os.kill(victims.pop(), signal.SIGKILL)

        options = OPTIONS | {"tile": 16}
        address = cluster.scheduler_address
        result = dt.deconvolve_zarr(
            tmp_path / "in.zarr", tmp_path / "out.zarr", PSF, scheduler=address, progress=kill, **options
        )
    assert not victims
    np.testing.assert_allclose(result.image[...], dt.deconvolve(image, PSF, **options).image, atol=1e-5)


def test_a_resumed_job_counts_what_its_earlier_tiles_lost(tmp_path):
    pixels = np.full((24, 24), 300, "float32")
    pixels[:5, :5] = np.nan
    dt.io.write(tmp_path / "in.zarr", pixels)

    def interrupt(share):
        if share > 0.4:
            raise KeyboardInterrupt

    arguments = tmp_path / "in.zarr", tmp_path / "out.zarr", PSF
    options = {"method": "wiener", "weight": 0.01, "tile": 12, "dtype": "uint8"}
    with pytest.raises(KeyboardInterrupt):
        dt.deconvolve_zarr(*arguments, progress=interrupt, **options)
    with pytest.warns(dt.DeconvolutionWarning) as said:
        dt.deconvolve_zarr(*arguments, **options)
    starts = "25 NaN or infinite", "25 NaN value(s) were written as 0", "96% of the values"
    assert all(str(one.message).startswith(start) for one, start in zip(said, starts, strict=True))


def test_the_name_ome_zarr_gives_ngff_in_its_order_of_axes(tmp_path):
    pixels = np.ones((16, 20, 2), "float32") * np.float32([1, 2])
    zarr.create_array(tmp_path / "in.zarr", data=pixels, dimension_names=list("yxc"))
    dt.deconvolve_zarr(tmp_path / "in.zarr", tmp_path / "out.ome.zarr", PSF, method="wiener", weight=0.01)
    group = zarr.open_group(tmp_path / "out.ome.zarr")
    assert [axis["name"] for axis in group.attrs["ome"]["multiscales"][0]["axes"]] == list("cyx")
    np.testing.assert_allclose(group["0"][...], pixels.transpose(2, 0, 1), rtol=1e-3)


def test_a_scheduler_without_workers_is_named_and_the_job_waits(tmp_path, image):
    from distributed import LocalCluster

    settings = {"processes": False, "protocol": "tcp://", "threads_per_worker": 1, "dashboard_address": None}
    options, said = {"method": "wiener", "weight": 0.01, "tile": 64}, []
    with LocalCluster(n_workers=0, host="127.0.0.1", **settings) as cluster, warnings.catch_warnings():

        def start_a_worker(message, *_):
            said.append(str(message))
            cluster.scale(1)

        warnings.simplefilter("always", dt.DeconvolutionWarning)
        warnings.showwarning = start_a_worker
        paths = tmp_path / "in.zarr", tmp_path / "out.zarr"
        result = dt.deconvolve_zarr(*paths, PSF, scheduler=cluster.scheduler_address, **options)
    assert "has no workers" in said[0]
    np.testing.assert_allclose(result.image[...], dt.deconvolve(image, PSF, **options).image, atol=1e-5)


def test_the_destination_may_not_be_the_mask(tmp_path, image):
    dt.io.write(mask := tmp_path / "mask.zarr", np.ones(image.shape, np.uint8))
    with pytest.raises(ValueError, match="holds the mask"):
        dt.deconvolve_zarr(tmp_path / "in.zarr", mask, PSF, mask=mask, overwrite=True)
    assert dt.io.read(mask).data.all()
