import numpy as np
import pytest
import torch

import deconv_torch as dt
from deconv_torch.training.camera import Camera
from deconv_torch.training.degradation import Blur, Noise
from deconv_torch.training.screening import sharpness
from deconv_torch.training.simulator import Simulator
from tests.scenes import capture, photograph

PSF, NOISE = dt.psf.shake(9, seed=0), Noise("gaussian", [0.02, 0.02], 0.0)
SCENE = torch.from_numpy(0.2 + 0.6 * photograph("astronaut", 96, colour=True))


def shots(share, photons):
    camera = Camera(share, [photons, photons], lights=[0.0, 0.0], jpeg=0.0, masked=0.0)
    simulator = Simulator(Blur({"shake": 1}, [9, 9], None, 0), NOISE, camera)
    return [simulator.capture(SCENE, PSF, np.random.default_rng(n)) for n in range(9)]


def test_plain_shots_report_their_white_noise():
    levels = [(float(shot.sensor.noise_level), float(shot.sensor.high_band)) for shot in shots(0.0, 100)]
    assert np.median(levels, 0) == pytest.approx([0.02, 1], rel=0.06)


def test_a_cameras_noise_is_that_of_its_photons_and_not_white():
    dim, bright = ([shot.sensor for shot in shots(1.0, photons)] for photons in (200, 1800))
    assert 2 < np.median([float(a.noise_level / b.noise_level) for a, b in zip(dim, bright, strict=True)]) < 4
    assert np.median([float(sensor.high_band) for sensor in dim]) < 0.8


def test_the_truth_lies_under_the_capture():
    truth = capture(SCENE.numpy(), PSF)[1]
    assert np.median([abs(shot.sharp[0].numpy() - truth).max() for shot in shots(1.0, 1000)]) < 1e-4


def test_sharpness_tells_an_edge_from_a_ramp():
    edge, ramp = (torch.arange(400) >= 200).float().expand(1, 8, -1), torch.arange(400.0).expand(1, 8, -1)
    assert sharpness(100 * edge) == pytest.approx(1 / 4, rel=0.02)
    assert sharpness(ramp) == pytest.approx(1 / 16, rel=0.02)
