import numpy as np
import pytest
import torch

from deconv_torch.estimators.blind.pyramid import Pyramid
from deconv_torch.learned.files import shipped_search
from deconv_torch.learned.psf_search import PSFSearch
from deconv_torch.measure.measurement import Measurement
from deconv_torch.psf.resampling import rescaled
from deconv_torch.training.psf_search import snapshot
from tests.scenes import photograph


def test_snapshots_are_pictures_with_whole_psfs_and_follow_their_seed():
    pictures = [torch.from_numpy(photograph(size=100))[None]]
    for seed in range(25):
        (image, psf), (again, _) = (snapshot(pictures, 48, 13, np.random.default_rng(seed)) for _ in range(2))
        assert image.shape == (1, 48, 48) and 0 <= image.min() <= image.max() <= 1 and image.equal(again)
        assert psf.shape == (1, 13, 13) and psf.min() > -1e-6 and psf.sum() == pytest.approx(1, abs=0.02)


def test_shrinking_by_a_third_sums_blocks():
    psf = torch.rand(1, 1, 9, 9)
    expected = 9 * torch.nn.functional.avg_pool2d(psf / psf.sum(), 3)
    torch.testing.assert_close(rescaled(psf, (3, 3), 1 / 3), expected)


def test_a_step_keeps_to_its_device():
    pyramid = Pyramid.of(Measurement(torch.rand(2, 1, 24, 25)), (5, 5))
    level = pyramid.level(0, pyramid.resized(0), torch.full((2, 1, 7, 7), 1 / 49))
    assert shipped_search(torch.device("cpu"))(level, iterations=1).state.psf.sum() == pytest.approx(2)
    pyramid = Pyramid(pyramid.planes.to("meta"), None, pyramid.noise.to("meta"), (5, 5))
    level = pyramid.level(0, pyramid.resized(0), level.observation.psf.to("meta"))
    assert PSFSearch().to("meta")(level, iterations=2).state.psf.is_meta
