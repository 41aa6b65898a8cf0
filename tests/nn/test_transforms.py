"""Every layer and gradient mode under torch's transforms, against plain autograd."""

import pytest
import torch
from torch import func, nn
from torch.autograd import forward_ad

import deconv_torch as dt
from deconv_torch.backend import internals
from tests.nn.test_layers import Smooth
from tests.scenes import relative_error

SOLVED = {"iterations": 150, "boundary": "circular"}
LAYERS = {
    "blur": lambda **o: dt.nn.Blur(**o),
    "tv": lambda **o: dt.nn.TVDeconvolution(0.02, iterations=3, **o),
    "wiener": lambda **o: dt.nn.WienerDeconvolution(iterations=3, **o),
    "periodic wiener": lambda **o: dt.nn.WienerDeconvolution(boundary="circular", **o),
    "richardson-lucy": lambda **o: dt.nn.RichardsonLucyDeconvolution(iterations=3, **o),
    "nnls": lambda **o: dt.nn.NNLSDeconvolution(iterations=3, boundary="reflect", **o),
    "filters": lambda **o: dt.nn.FilterBankDeconvolution(iterations=3, **o),
    "plug-and-play": lambda **o: dt.nn.UnrolledDeconvolution(Smooth(), iterations=2, **o),
    "strided": lambda **o: dt.nn.TVDeconvolution(0.02, iterations=3, stride=2, **o),
    "segmentation": lambda **o: Segmentation(iterations=3, **o),
    "blind": lambda **o: Both(dt.nn.BlindDeconvolution(5, iterations=1, restoring_iterations=2, **o)),
    "semi-blind": lambda **o: Both(dt.nn.SemiBlindDeconvolution(iterations=2, **o)),
    "checkpointed": lambda **o: dt.nn.TVDeconvolution(0.02, iterations=4, gradient="checkpointed", **o),
    "truncated": lambda **o: dt.nn.TVDeconvolution(0.02, iterations=4, gradient=dt.core.Truncated(2), **o),
}
OPEN_ENDED = {
    "tolerance": lambda **o: dt.nn.TVDeconvolution(0.02, iterations=20, tolerance=0.02, **o),
}
AT_SOLUTION = {
    "fixed_point": lambda **o: dt.nn.NNLSDeconvolution(0.05, gradient="fixed_point", **SOLVED, **o),
    "implicit": lambda **o: dt.nn.NNLSDeconvolution(0.05, gradient="implicit", **SOLVED, **o),
    "smooth": lambda **o: dt.nn.TVDeconvolution(0.05, smoothing=0.2, gradient="implicit", **SOLVED, **o),
}
ALL = LAYERS | OPEN_ENDED | AT_SOLUTION


class Segmentation(nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.layer = dt.nn.TVSegmentation(**options)

    def forward(self, image, psf):
        return self.layer(torch.cat([image, psf.mean() * image**2], 1), image)


class Both(nn.Module):
    """A layer that returns an image and a PSF, as one that returns a tensor."""

    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, image, psf):
        blind = isinstance(self.layer, dt.nn.BlindDeconvolution)
        restored, found = self.layer(image ** psf.mean()) if blind else self.layer(image, psf)
        return restored + found.square().sum((2, 3), keepdim=True)


def inputs(count=2):
    return torch.rand(count, 1, 6, 8, dtype=torch.float64) + 0.2, torch.rand(3, 3, dtype=torch.float64) + 0.1


def loss_of(layer):
    def loss(image, psf):
        restored = layer(image, psf)
        return (restored * torch.arange(restored.shape[-1]).cos()).square().sum()

    return loss


def plain(function, *arguments):
    leaves = [x.clone().requires_grad_() for x in arguments]
    return torch.autograd.grad(function(*leaves), leaves)


def close(found, expected, tolerance=1e-6):
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("name", ALL)
class TestTransforms:
    def test_grad_and_jacrev(self, name):
        loss, arguments = loss_of(ALL[name]().double()), inputs()
        for transform in func.grad, func.jacrev:
            close(transform(loss, (0, 1))(*arguments), plain(loss, *arguments))

    def test_vmap_and_its_gradients(self, name):
        layer, (images, psf) = ALL[name]().double(), inputs()
        loss, images = loss_of(layer), images[:, None]
        close(torch.vmap(layer, (0, None))(images, psf), torch.stack([layer(x, psf) for x in images]))
        psfs = torch.stack([psf, psf.T])
        close(torch.vmap(layer, (None, 0))(images[0], psfs), torch.stack([layer(images[0], k) for k in psfs]))
        each = tuple(map(torch.stack, zip(*(plain(loss, x, psf) for x in images), strict=True)))
        close(torch.vmap(func.grad(loss, (0, 1)), (0, None))(images, psf), each)
        close(
            plain(lambda x, k: torch.vmap(loss, (0, None))(x, k).sum(), images, psf),
            (each[0], each[1].sum(0)),
        )

    def test_gradients_in_the_parameters(self, name):
        layer, (image, psf) = ALL[name]().double(), inputs()
        if values := dict(layer.named_parameters()):
            found = func.grad(lambda v: func.functional_call(layer, v, (image, psf)).square().sum())(values)
            close(
                tuple(found.values()),
                torch.autograd.grad(layer(image, psf).square().sum(), [*values.values()]),
            )

    def test_forward_mode(self, name):
        loss, arguments = loss_of(ALL[name]().double()), inputs()
        tangents, gradients = tuple(map(torch.randn_like, arguments)), plain(loss, *arguments)
        expected = sum((g * t).sum() for g, t in zip(gradients, tangents, strict=True))
        close(func.jvp(loss, arguments, tangents)[1], expected, 1e-5)
        close(func.jacfwd(loss, 1)(*arguments), gradients[1], 1e-5)
        with forward_ad.dual_level(), torch.no_grad():
            close(
                forward_ad.unpack_dual(loss(*map(forward_ad.make_dual, arguments, tangents))).tangent,
                expected,
                1e-5,
            )

    def test_a_second_derivative_is_right_or_refused(self, name):
        loss, (image, psf) = loss_of(ALL[name]().double()), inputs(1)
        direction = torch.randn_like(psf)

        def slope(k):
            return func.jvp(lambda k: loss(image, k), (k,), (direction,))[1]

        ways = [
            lambda: torch.autograd.functional.vhp(lambda k: loss(image, k), psf, direction)[1],
            lambda: func.jvp(func.grad(lambda k: loss(image, k)), (psf,), (direction,))[1],
            lambda: func.grad(slope)(psf),
            lambda: func.jacfwd(slope)(psf),
        ]
        if name in AT_SOLUTION:
            for way in ways:
                with pytest.raises(RuntimeError, match="no second derivative"):
                    way()
        elif name != "truncated":  # whose gradient is not that of its value
            ahead, behind = (plain(loss, image, psf + step * direction)[1] for step in (1e-7, -1e-7))
            assert all(relative_error(way(), (ahead - behind) / 2e-7) < 1e-4 for way in ways)

    def test_nan_is_passed_on_and_spares_the_other_items(self, name):
        layer, (image, psf) = ALL[name](check_finite=False).double(), inputs()
        spoiled = torch.cat([image[:1] * torch.nan, image[1:]]).requires_grad_()
        restored = layer(spoiled, psf)
        restored.square().sum().backward()
        assert restored[0].isnan().all() and spoiled.grad[1].isfinite().all()
        close(restored[1:], layer(image[1:], psf))
        assert torch.vmap(ALL[name]().double(), (0, None))(spoiled[:, None], psf)[0].isnan().all()

    def test_an_empty_batch_gives_zero_gradients(self, name):
        layer, (image, psf) = ALL[name]().double(), inputs()
        restored = layer(image[:0], psf.requires_grad_())
        assert restored.shape == (0, *layer(image, psf).shape[1:])
        assert not any(g.any() for g in torch.autograd.grad(restored.sum(), [psf, *layer.parameters()]))

    def test_is_built_on_the_meta_device_and_then_filled(self, name):
        with torch.device("meta"):
            layer = ALL[name]()
        assert all(p.is_meta for p in layer.parameters())
        for module in layer.to_empty(device="cpu").modules():
            getattr(module, "reset_parameters", lambda: None)()
        own = {key: x for key, x in ALL[name]().state_dict().items() if not key.startswith("prior")}
        close({key: layer.state_dict()[key] for key in own}, own)


@pytest.mark.slow
@pytest.mark.parametrize("name", ALL)
def test_a_layer_compiles_as_one_graph(name):
    torch.compiler.reset()
    layer, (image, psf) = ALL[name]().double(), inputs()
    loss, leaves = loss_of(layer), [image.requires_grad_(), psf.requires_grad_(), *layer.parameters()]
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    close(*(torch.autograd.grad(f(image, psf), leaves) for f in (compiled, loss)))


@pytest.mark.slow
def test_layers_that_share_compiled_code_keep_their_own_options():
    torch.compiler.reset()
    compiled = torch.compile(lambda layer, *x: layer(*x), fullgraph=True, backend="aot_eager")
    for iterations, count in (2, 2), (4, 2), (4, 3), (3, 5):
        layer, arguments = dt.nn.TVDeconvolution(iterations=iterations).double(), inputs(count)
        close(compiled(layer, *arguments), layer(*arguments))


@pytest.mark.slow
def test_a_traced_layer_that_reads_values_stays_out_of_the_graph():
    torch.compiler.reset()
    loss, arguments = loss_of(dt.nn.UnrolledDeconvolution(Smooth(), tolerance=0.02).double()), inputs()
    close(plain(torch.compile(loss, backend="aot_eager"), *arguments), plain(loss, *arguments))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "strict"), [*((name, True) for name in LAYERS | OPEN_ENDED), ("tv", False)])
def test_an_exported_layer_takes_any_batch(name, strict):
    layer, sizes = ALL[name]().double(), ({0: torch.export.Dim("batch")}, None)
    program = torch.export.export(layer, inputs(3), dynamic_shapes=sizes, strict=strict).module()
    for arguments in inputs(1), inputs(5):
        close(program(*arguments), layer(*arguments))


def test_trainable_psfs_are_built_on_the_meta_device():
    def build():
        return nn.ModuleList(
            [dt.nn.FreeFormPSF(5), dt.nn.ParametricPSF("motion", size=9, length=5.0, angle=30.0)]
        )

    with torch.device("meta"):
        psfs = build()
    for module in psfs.to_empty(device="cpu").modules():
        getattr(module, "reset_parameters", lambda: None)()
    close([psf() for psf in psfs], [psf() for psf in build()])


def test_the_public_fallbacks_agree_with_torchs_private_names(monkeypatch):
    def answers():
        seen = []

        def note(x):
            seen.append(
                (internals.transforming(), internals.differentiating_forward(), internals.has_values(x))
            )
            return x.sum()

        note(x := torch.ones(2))
        torch.vmap(note)(x), func.grad(note)(x)
        with forward_ad.dual_level():
            note(x)
        with torch._subclasses.FakeTensorMode():
            seen.append(internals.has_values(torch.ones(2)))
        return seen

    expected = [(False, False, True), (True, False, True), (True, False, True), (False, True, True), False]
    assert answers() == expected
    for name in "_is_fake", "_transforms_active":
        monkeypatch.setattr(internals, name, None)
    monkeypatch.setattr(internals, "private", lambda *_: None)
    assert answers() == expected
