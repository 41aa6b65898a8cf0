"""Every task gives the same result whatever its host has set, and leaves the host as it was."""

import contextlib
import subprocess
import sys

import numpy as np
import pytest
import torch

import deconv_torch as dt
from tests.scenes import capture, photograph, relative_error

PSF = dt.psf.gaussian(1.2, size=7).numpy()
IMAGE, SHARP = capture(photograph("astronaut", 70), PSF)
HOT = np.where(np.arange(IMAGE.size).reshape(IMAGE.shape) == 700, 9, IMAGE).astype("f4")
SHAKEN = capture(photograph("astronaut", 90), dt.psf.motion(7.0, 30.0).numpy(), 0.003)[0]
FRAMES = np.stack([capture(photograph("astronaut", 54), dt.psf.gaussian(s, size=7))[0] for s in (0.8, 1.4)])
GUESS = (PSF + np.random.default_rng(0).normal(0, 0.003, PSF.shape)).astype("f4")
TASKS = {
    "learned": lambda t: dt.deconvolve(t(HOT), t(PSF)),
    "counts": lambda t: dt.deconvolve(t(HOT), t(PSF), method="counts"),
    "l1": lambda t: dt.deconvolve(t(HOT), t(PSF), noise="l1", iterations=10),
    "grid": lambda t: dt.deconvolve(t(IMAGE), t(np.stack([PSF] * 2)[None]), psf_grid=True, method="wiener"),
    "blind": lambda t: dt.deconvolve_blind(t(SHAKEN), psf_size=11),
    "prida": lambda t: dt.deconvolve_blind(
        t(SHAKEN), psf_size=13, method="prida", iterations=5, restoration="tv"
    ),
    "semi-blind": lambda t: dt.deconvolve_semiblind(t(IMAGE), t(GUESS), iterations=10),
    "parametric": lambda t: dt.deconvolve_parametric(t(IMAGE)),
    "residual": lambda t: dt.deconvolve_parametric(t(IMAGE), method="residual", iterations=1, weight=0.01),
    "calibration": lambda t: dt.calibrate_psf(t(IMAGE), t(SHARP), psf_size=9, model="gaussian"),
    "bilevel": lambda t: dt.calibrate_psf(
        t(IMAGE), t(SHARP), psf_size=9, method="projected-gradient", start="fit", iterations=1
    ),
    "multiframe": lambda t: dt.deconvolve_multiframe(t(FRAMES), psf_size=9),
    "variance": lambda t: dt.deconvolve_multiframe(t(FRAMES), psf_size=9, method="variance", iterations=1),
}


@contextlib.contextmanager
def setting(change, value, before):
    change(value)
    try:
        yield
    finally:
        change(before)


HOSTS = {
    "inference": torch.inference_mode,
    "deterministic": lambda: setting(torch.use_deterministic_algorithms, True, False),
    "float64": lambda: setting(torch.set_default_dtype, torch.float64, torch.float32),
    "bfloat16": lambda: setting(torch.set_default_dtype, torch.bfloat16, torch.float32),
}


@pytest.mark.filterwarnings("ignore:the PSF reaches the edge")  # PRIDA is stopped long before it settles
@pytest.mark.parametrize("task", TASKS)
def test_a_task_does_not_depend_on_its_hosts_settings(task):
    expected, seed = TASKS[task](torch.tensor), torch.get_rng_state()
    for name, host in HOSTS.items():
        with host():
            found = TASKS[task](torch.tensor)
        assert found.image.dtype == torch.float32, name
        assert relative_error(found.image, expected.image) < 2e-3, name
    assert torch.equal(torch.get_rng_state(), seed)


def test_weights_load_alike_under_any_settings_and_draw_no_random_number():
    program = """
import torch, deconv_torch as dt
from torch.overrides import TorchFunctionMode

class NoDraws(TorchFunctionMode):
    def __torch_function__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **options or {})
        assert torch.equal(torch.get_rng_state(), seed), function
        return result

image = dt.blur(dt.datasets.load(dt.datasets.photographs()["camera"], size=96), dt.psf.motion(7).numpy())
torch.set_default_dtype(torch.float64)
seed = torch.get_rng_state()
with NoDraws():
    assert next(dt.nn.AutoDeconvolution().parameters()).dtype == torch.float32
with torch.inference_mode():
    dt.deconvolve_blind(image)
assert torch.equal(torch.get_rng_state(), seed)
image = torch.from_numpy(image).requires_grad_()
dt.deconvolve(image, dt.psf.motion(7)).image.sum().backward()
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("count", "meant"), [(2, r"\(2, 1, 7, 7\) for one PSF an image"), (3, r"\(1, 3, 7, 7\)")]
)
@pytest.mark.parametrize(
    "call",
    [
        dt.blur,
        lambda y, k: dt.deconvolve(y, k, weight=0.01, iterations=1),
        dt.nn.TVDeconvolution(iterations=1),
    ],
    ids=["blur", "task", "layer"],
)
def test_a_psf_for_each_image_or_channel_is_not_silently_taken_for_a_volume(call, count, meant):
    image, psfs = torch.rand(2, 3, 20, 20), torch.from_numpy(PSF).expand(count, 7, 7)
    with pytest.warns(dt.DeconvolutionWarning, match=meant):
        call(image, psfs)
    call(image, psfs[None, None])
