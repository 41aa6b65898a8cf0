import itertools

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from deconv_torch.metrics import align, psnr, ssim


@pytest.fixture
def images():
    return np.random.default_rng(0).integers(256, size=(2, 2, 3, 24, 29), dtype=np.uint8)


def test_psnr_is_scikit_images_for_each_image(images):
    expected = [peak_signal_noise_ratio(*pair) for pair in zip(*images, strict=True)]
    np.testing.assert_allclose(psnr(*images, data_range=255), expected)
    assert isinstance(psnr(*images[:, 0]), float)
    assert psnr(images[0, 0], images[0, 0]) == np.inf


def test_ssim_is_scikit_images_for_each_image(images):
    truth, estimate = images[0] * 1e-6, (images[0] * 0.7 + images[1] * 0.3) * 1e-6
    options = {"gaussian_weights": True, "use_sample_covariance": False, "channel_axis": 0}
    expected = [
        structural_similarity(*pair, data_range=255e-6, **options)
        for pair in zip(estimate, truth, strict=True)
    ]
    np.testing.assert_allclose(ssim(estimate, truth, data_range=255e-6), expected, atol=1e-6)


@pytest.mark.parametrize("score", [psnr, ssim])
def test_tensors_keep_their_device_and_gradient(score, device):
    estimate = torch.rand(2, 1, 16, 16, device=device, requires_grad=True)
    value = score(estimate, np.zeros((2, 1, 16, 16)))
    assert value.shape == (2,) and value.device == estimate.device and value.requires_grad


@pytest.mark.parametrize(("search", "step"), [(2, 0.25), (3, 1.0), (0, 0.25)])
def test_align_equals_brute_force(images, search, step):
    estimates, truths = images[:, :, :2] / 255
    shifted, cropped = align(estimates, truths, border=3, search=search, step=step)
    np.testing.assert_array_equal(cropped, truths[..., 3:-3, 3:-3])
    shifts = list(itertools.product(np.arange(-search, search + step, step), repeat=2))
    for estimate, truth, found in zip(estimates, cropped, shifted, strict=True):
        candidates = [ndimage.shift(estimate, (0, *shift), order=1)[:, 3:-3, 3:-3] for shift in shifts]
        np.testing.assert_allclose(found, min(candidates, key=lambda x: ((x - truth) ** 2).sum()), atol=1e-12)


def test_align_reaches_the_end_of_its_search(device):
    truth = torch.rand(50, 60, device=device)
    torch.testing.assert_close(*align(truth.roll((10, -10), (0, 1)), truth))


def test_bad_input_is_named():
    image = np.zeros((20, 20))
    with pytest.raises(ValueError, match="one shape"):
        psnr(image, image[:1])
    with pytest.raises(ValueError, match="leaves nothing"):
        align(image, image)
    with pytest.raises(ValueError, match="search must"):
        align(image, image, border=2)


def test_the_blurred_levin_captures_score_23_25(data_root):
    def read(path):
        return np.asarray(Image.open(path)) / 255

    scores = [
        psnr(*align(read(path), read(data_root / "levin/sharp" / f"{path.stem.split('_')[0]}.png")))
        for path in (data_root / "levin/blurred").glob("*.png")
    ]
    assert np.mean(scores) == pytest.approx(23.25, abs=0.005)
