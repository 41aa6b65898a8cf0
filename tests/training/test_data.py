import numpy as np
import pytest
import torch
from scipy import signal

import deconv_torch as dt
from deconv_torch.training.data import Data, FolderExamples
from deconv_torch.training.degradation import KINDS, Blur, Noise
from deconv_torch.training.simulator import Simulator
from tests.scenes import photograph


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("sharp")
    for index in range(4):
        np.save(root / f"{index}.npy", 0.1 * photograph(size=48) + 0.2 * index)
    return str(root)


def examples(root, *, blurred=None, kinds=None, psf=None, noise="gaussian", level=0.01, size=40, seed=0):
    blur = Blur(kinds or {"shake": 1.0}, [5, 9], psf, 0.0)
    simulator = Simulator(blur, Noise(noise, [level, level], 0.0))
    return FolderExamples(Data(root, blurred, size, False, 1.5, 1), simulator, seed)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
def test_a_capture_is_its_truth_convolved_plus_the_stated_noise(folder, kind, noise):
    batch = examples(folder, kinds={kind: 1.0}, noise=noise, level=1e-3).batch(3, range(2))
    parts = *batch[:3], batch.sensor.noise_level
    for blurred, sharp, psf, level in zip(*(x[:, 0].numpy() for x in parts), strict=True):
        reach = len(psf) // 2
        residual = blurred[reach:-reach, reach:-reach] - signal.convolve2d(sharp, psf, "valid")
        assert len(blurred) == 40 - 2 * reach and psf.sum() == pytest.approx(1)
        assert residual.std() == pytest.approx(level.item(), rel=0.15)


def test_an_item_depends_only_on_seed_step_and_index(folder):
    whole, part = examples(folder).batch(5, range(4)), examples(folder).batch(5, [1, 3])
    assert all(torch.equal(a[1::2], b) for a, b in zip(whole[:3], part[:3], strict=True))
    assert not torch.equal(whole.psf[0], whole.psf[1])
    assert not torch.equal(whole.psf, examples(folder, seed=1).batch(5, range(4)).psf)


def test_held_out_images_are_never_trained_on(folder):
    source = examples(folder)
    assert source.batch(0, range(30)).sharp.max() < 0.55 < source.validation(1)[0].sharp.min()


def test_paired_crops_are_aligned(folder, tmp_path):
    for path in dt.datasets.image_files(folder):
        np.save(tmp_path / path.name, np.load(path) + 0.125)
    batch = examples(folder, blurred=str(tmp_path), psf="gaussian:1", size=20).batch(0, range(3))
    torch.testing.assert_close(batch.blurred, batch.sharp + 0.125)
    (tmp_path / "2.npy").unlink()
    with pytest.raises(ValueError, match=r"lacks 1 .* 2\.npy"):
        examples(folder, blurred=str(tmp_path), psf="gaussian:1")
