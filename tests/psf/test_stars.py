"""Fields in which most of the bright things are not usable stars."""

import numpy as np
import pytest

from deconv_torch import DeconvolutionWarning, psf
from deconv_torch.psf.averaging import from_stars


def moffat(y, x, fwhm, stretch=1.0, angle=0.0):
    along, across = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
    return (1 + ((along / stretch) ** 2 + across**2) * 4 * (2**0.25 - 1) / fwhm**2) ** -4


def field(fwhm=3.0, *, stars=8, galaxies=24, seed=0):
    """A sloping sky with a source in most cells of 8 x 8, and the places of its good stars."""
    random = np.random.default_rng(seed)
    y, x = np.indices((320, 320))
    image = 1000 + 2.0 * x + y
    cells = iter(random.permutation(np.argwhere(np.ones((8, 8)))) * 40 + 20 + random.uniform(-3, 3, (64, 2)))

    def add(height, *shape):
        at = next(cells)
        near = tuple(slice(max(int(a) - 40, 0), int(a) + 40) for a in at)
        image[near] += height * moffat(y[near] - at[0], x[near] - at[1], *shape)
        return at

    good = [add(height, fwhm) for height in np.geomspace(9000, 1500, stars)]
    for _ in range(galaxies):
        add(random.uniform(2e3, 3e4), fwhm * random.uniform(1.2, 2.2), *random.uniform(1, [1.6, 4]))
    for height in (6e4, 3e5):
        add(height, fwhm)
    image = random.poisson(image).astype(float)
    for _ in range(20):  # cosmic rays
        (row, column), angle = next(cells), random.uniform(0, np.pi)
        for step in range(random.integers(2, 9)):
            image[round(row + step * np.sin(angle)), round(column + step * np.cos(angle))] += 2e4
    image[tuple(random.integers(320, size=(2, 60)))] += 1e4  # hot pixels
    if good:
        image[round(good[0][0]) + 4, round(good[0][1]) - 3] += 2e4
    return image.clip(0, 45000), np.array(good)


@pytest.mark.parametrize(("fwhm", "seed"), [(2.2, 0), (3.0, 1), (4.5, 2)])
def test_stars_are_picked_from_galaxies_cosmic_rays_and_saturated_stars(fwhm, seed):
    image, good = field(fwhm, seed=seed)
    kernel, positions = from_stars(image)
    assert len(positions) >= 5
    assert np.abs(positions[:, None] - good).max(axis=2).min(axis=1).max() < 0.15
    truth = moffat(*(np.indices(kernel.shape) - np.reshape(kernel.shape, (2, 1, 1)) // 2), fwhm)
    assert np.abs(kernel - truth / truth.sum()).sum() < 0.08


def test_undersampled_stars_are_found_with_a_warning():
    image, good = field(1.6, seed=1)
    with pytest.warns(DeconvolutionWarning, match="only 1.. pixels wide"):
        _, positions = from_stars(image)
    assert np.abs(positions[:, None] - good).max(axis=2).min(axis=1).max() < 0.15


def test_a_planet_is_not_a_star():
    planet = 100 + 1e6 * psf.disc(9.0, size=96).numpy()
    with pytest.raises(ValueError, match="tell stars from galaxies or planets"):
        from_stars(np.random.default_rng(0).poisson(planet))


def test_airy_rings_are_not_stars():
    image = np.zeros((128, 128))
    for row, column in [(30, 30), (30, 95), (95, 60)]:
        image[row - 24 : row + 25, column - 24 : column + 25] += psf.airy(4.0, size=49).numpy()
    kernel, positions = from_stars(image)
    assert len(positions) == 3
    assert np.abs(kernel - psf.airy(4.0, size=kernel.shape).numpy()).sum() < 0.1


def test_a_blank_footprint_does_not_hide_the_noise():
    image, good = field(stars=24, galaxies=4)
    image[:, :180] = np.nan
    _, positions = from_stars(image)
    assert np.abs(positions[:, None] - good).max(axis=2).min(axis=1).max() < 0.15
