"""The time and the memory of ``deconv restore`` on large files."""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image
from scipy.signal import fftconvolve
from skimage.restoration import richardson_lucy

import deconv_torch as dt

from .quality.inputs import data
from .timing import Bench


def large_jpeg(bench: Bench) -> None:
    """``deconv restore`` on a JPEG of 4000 x 3000 pixels, from the start of its process to the saved file."""
    scene = dt.datasets.load(dt.datasets.photographs()["astronaut"], colour=True)
    psf, random = dt.psf.shake(25, seed=0).numpy(), np.random.default_rng(0)
    light = fftconvolve(np.pad(scene, [(0, 0), (12, 12), (12, 12)], "wrap") ** 2.2, psf[None], "valid")
    light = np.tile(light.clip(0), (1, 6, 8))[:, :3000, :4000]
    values = (255 * (random.poisson(3000 * light) / 3000) ** (1 / 2.2)).round().clip(0, 255).astype(np.uint8)
    with tempfile.TemporaryDirectory() as folder:
        Image.fromarray(values.transpose(1, 2, 0)).save(Path(folder, "in.jpg"), quality=90)
        np.save(Path(folder, "psf.npy"), psf)
        command = ["restore", "in.jpg", "--psf", "psf.npy", "-o", "out.jpg", "--device", str(bench.device)]
        start = time.perf_counter()
        subprocess.run([sys.executable, "-m", "deconv_torch", *command], cwd=folder, check=True)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9
    print(f"  {time.perf_counter() - start:.0f} s, {peak:.2f} GB")


def real_stack(bench: Bench) -> None:
    """``deconv restore`` on the DAPI stack, from the start of its process to the saved file."""
    file = data("microscopy/dapi/stack.tif")
    psf = dt.psf.widefield(1.45, 0.461, 1.512, 0.13, 0.3, size=(79, 181, 181)).numpy()
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "psf.npy"), psf)
        command = ["restore", str(file), "--axes", "ZYX", "--psf", "psf.npy", "-o", "out.tif"]
        start = time.perf_counter()
        subprocess.run([sys.executable, "-m", "deconv_torch", *command], cwd=folder, check=True)
    ours, used = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    image, start = dt.io.read(file).data.astype("f4"), time.perf_counter()
    richardson_lucy(image / image.max(), psf, 20, clip=False)
    print(
        f"  {ours:.1f} s ({used.ru_utime:.1f} s of CPU, and {used.ru_stime:.1f} in the kernel), "
        f"{used.ru_maxrss * 1024 / 1e9:.2f} GB; scikit-image, 20 steps: {time.perf_counter() - start:.1f} s"
    )
