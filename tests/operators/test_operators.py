import numpy as np
import pytest
import torch
from scipy import ndimage, signal
from torch.autograd import forward_ad

from deconv_torch.operators import Blur, Convolution, Domain, FilterBank, Gradient, Identity
from deconv_torch.operators.fourier import irfft, rfft, spectral_mean

SHAPES = [
    ((45, 45), (5, 5)),
    ((17, 19), (4, 4)),
    ((7, 31, 33), (3, 4, 5)),
    ((37, 41), (3, 4)),
    ((1, 23), (1, 5)),
    ((1, 23), (3, 3)),
    ((5, 32, 32), (21, 9, 9)),
    ((9, 8), (9, 8)),
]


def random(*shape, device="cpu"):
    return torch.randn(*shape, dtype=torch.float64, device=device)


@pytest.mark.parametrize(("shape", "size"), SHAPES)
@pytest.mark.parametrize("boundary", ["circular", "zero", "reflect", "unknown"])
def test_blur_has_exact_adjoints_in_image_and_psf(shape, size, boundary, device):
    sharp_shape = [n + k - 1 for n, k in zip(shape, size, strict=True)] if boundary == "unknown" else shape
    x, y = random(2, 3, *sharp_shape, device=device), random(2, 3, *shape, device=device)
    psf = random(1, 3, *size, device=device)
    blur = Blur(psf, shape, boundary)
    product = (blur(x) * y).sum()
    assert blur(x).shape == y.shape
    assert abs((x * blur.adjoint(y)).sum() / product - 1) < 1e-10
    assert abs((psf * blur.psf_adjoint(x, y)).sum() / product - 1) < 1e-10


@pytest.mark.parametrize(("shape", "size"), SHAPES)
@pytest.mark.parametrize(
    ("boundary", "mode"), [("circular", "wrap"), ("zero", "constant"), ("reflect", "reflect")]
)
def test_blur_matches_scipy_ndimage(shape, size, boundary, mode):
    x, psf = random(*shape), random(*size)
    expected = ndimage.convolve(x.numpy(), psf.numpy(), mode=mode)
    np.testing.assert_allclose(
        Blur(psf[None, None], shape, boundary)(x[None, None])[0, 0], expected, atol=1e-10
    )


def test_unknown_boundary_is_a_valid_convolution_with_a_psf_for_each_item_and_channel():
    x, psf = random(2, 2, 12, 15), random(2, 2, 4, 3)
    blurred = Blur(psf, (9, 13), "unknown")(x)
    for index in np.ndindex(2, 2):
        np.testing.assert_allclose(
            blurred[index], signal.convolve2d(x[index], psf[index], "valid"), atol=1e-10
        )


@pytest.mark.parametrize(
    ("make", "shape"),
    [
        (Identity, (6, 7)),
        (Gradient, (6, 7)),
        (Gradient, (1, 8)),
        (Gradient, (3, 4, 5)),
        (lambda: FilterBank(random(4, 3, 5)), (6, 7)),
        (lambda: Convolution(random(1, 2, 3, 2), (6, 7)), (6, 7)),
    ],
)
def test_adjoint_and_gram_describe_the_operator(make, shape):
    operator, x = make(), random(2, 2, *shape)
    z = tuple(torch.randn_like(c) for c in operator(x))
    product = sum((a * b).sum() for a, b in zip(operator(x), z, strict=True))
    assert abs((x * operator.adjoint(z)).sum() / product - 1) < 1e-10
    axes = tuple(range(2, x.ndim))
    filtered = torch.fft.irfftn(torch.fft.rfftn(x, dim=axes) * operator.gram(x), shape, axes)
    torch.testing.assert_close(operator.adjoint(operator(x)), filtered)


@pytest.mark.parametrize("boundary", ["reflect", "zero"])
def test_tie_is_an_orthogonal_projection(boundary):
    domain = Domain((5, 6), (4, 7), boundary)
    x = random(1, 1, *domain.grid)
    tied = domain.tie(x)
    torch.testing.assert_close(domain.extend(domain.crop(tied)), tied)
    assert abs(((x - tied) * domain.extend(random(1, 1, 5, 6))).sum()) < 1e-12


def test_a_grids_lengths_are_even_and_smooth():
    assert Domain((1, 2, 3, 11, 129, 257, 530), (1,) * 7).grid == (1, 2, 4, 12, 140, 270, 540)


@pytest.mark.parametrize("shape", [(4, 6), (5, 3), (3, 1), (2, 3, 4)])
def test_the_real_ffts_own_backward_pass_is_exact_to_second_order(shape):
    x = random(1, 1, *shape).requires_grad_()
    assert torch.autograd.gradcheck(rfft, x) and torch.autograd.gradgradcheck(rfft, x)


@pytest.mark.parametrize("size", [(5, 4), (3, 49), (3, 2, 5)], ids=["matrix", "fft", "volume"])
@pytest.mark.parametrize("side", [4, 50, 51])
def test_the_transfer_function_and_its_inverse_match_numpy_by_either_route(size, side):
    psf, grid = torch.rand(2, 1, *size, dtype=torch.float64), (side,) * len(size)
    places = np.ix_(*((np.arange(k) - k // 2) % side for k in size))
    kernel = np.zeros((2, 1, *grid))
    np.add.at(kernel, (..., *places), psf.numpy())
    expected = torch.from_numpy(np.fft.rfftn(kernel, axes=range(2, psf.ndim)))
    torch.testing.assert_close(Convolution(psf, grid).transfer, expected)
    point = torch.zeros(kernel.shape, dtype=torch.float64)
    point.flatten(2)[..., 0] = 1
    taps = Blur(psf, grid, "circular").psf_adjoint(point, torch.from_numpy(kernel))
    torch.testing.assert_close(taps, torch.from_numpy(kernel[(..., *places)]))


def test_convolution_works_under_vmap_and_forward_derivatives():
    images, psfs = torch.rand(3, 1, 1, 8, 9), torch.rand(3, 1, 1, 3, 3)

    def blur(image, psf):
        return Convolution(psf, (8, 9))(image)[0]

    expected = torch.stack([blur(images[0], psf) for psf in psfs])
    torch.testing.assert_close(torch.vmap(blur, (None, 0))(images[0], psfs), expected)
    with forward_ad.dual_level():
        dual = blur(images[0], forward_ad.make_dual(psfs[0], psfs[1]))
        torch.testing.assert_close(forward_ad.unpack_dual(dual).tangent, expected[1])


@pytest.mark.parametrize("shape", [(1, 1, 512, 256), (2, 3, 512, 301)])
@pytest.mark.parametrize("divided", [False, True])
def test_the_inverse_fft_is_right_where_columns_are_spaced_out(shape, divided):
    x = random(*shape)
    spectrum = torch.from_numpy(np.fft.rfft2(x.numpy(), norm="forward" if divided else "backward"))
    before = spectrum.clone()
    found = irfft(spectrum, shape[2:], divided=divided)
    torch.testing.assert_close(found, x)
    assert found.is_contiguous() and torch.equal(spectrum, before)


@pytest.mark.parametrize("grid", [(4, 6), (5, 7), (3, 4, 5), (4, 1)])
def test_the_spectral_mean_obeys_parseval(grid):
    x = torch.randn(2, 3, *grid, dtype=torch.float64)
    axes = tuple(range(2, x.ndim))
    power = torch.fft.rfftn(x, dim=axes).abs().square()
    torch.testing.assert_close(spectral_mean(power, grid), x.square().sum(axes, keepdim=True))
