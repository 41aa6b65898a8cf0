"""Restore an image file whose PSF is known. Weight and stopping point are chosen from the data."""

import numpy as np

import deconv_torch as dt
from deconv_torch import datasets

# Stand in for a camera: blur a photograph, keep what the sensor would see, add noise and save it.
scene = datasets.load(datasets.photographs()["astronaut"], colour=True, size=200)
psf = dt.psf.motion(9, angle=30, size=13)
capture = dt.blur(scene, psf, boundary="valid")
capture += np.random.default_rng(0).normal(0, 0.005, capture.shape)
dt.io.write("blurred.png", (255 * capture.clip(0, 1)).round().astype(np.uint8), axes="CYX")

# The job itself.
file = dt.io.read("blurred.png")
result = dt.deconvolve(file.data, psf)
dt.io.write("restored.png", result.image.clip(0, 255), like=file)

truth = 255 * scene[:, 6:-6, 6:-6]
before = dt.metrics.psnr(file.data, truth, data_range=255)
after = dt.metrics.psnr(result.image, truth, data_range=255)
print(f"{before:.1f} dB -> {after:.1f} dB in {result.iterations} iterations, with {result.params}")
