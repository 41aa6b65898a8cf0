"""The calls whose results are locked. ``write.py`` makes them on a release, the tests on this code."""

from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import torch

import deconv_torch as dt
from deconv_torch.cli import main


@dataclass
class Release:
    """A release, and the cases that it wrote.

    Attributes:
        digest: of its source files, by which ``write.py`` recognises it.
        calls: by name, functions that return an array. A call is locked by the first release that had it.
        layers: by name, a function that builds a layer, and the arguments of the layer's call.
        runs: by name, the settings of a small training run.
        interrupted: the names of the runs that were stopped at their first checkpoint.
    """

    name: str
    commit: str
    digest: str
    calls: dict = field(default_factory=dict)
    layers: dict = field(default_factory=dict)
    runs: dict = field(default_factory=dict)
    interrupted: tuple = ()

    @property
    def data(self):
        return Path(__file__).parent / "data" / self.name

    @property
    def finished(self):
        return [name for name in self.runs if name not in self.interrupted]

    def add_call(self, name, function, *arguments, **options):
        assert name not in self.calls
        self.calls[name] = partial(function, *arguments, **options)


V0_1 = Release("0.1", "dc9b5b2", "56900b45dcff450a")
V0_2 = Release("0.2", "ca216e8", "7739b27641893fa7")
RELEASES = V0_1, V0_2


def noise(*shape, seed=0):
    """From NumPy's legacy generator, whose stream never changes."""
    return torch.from_numpy(np.random.RandomState(seed).standard_normal(shape))


def scene(*shape):
    """Blocks of random grey, three pixels wide."""
    blocks = noise(*(n // 3 + 1 for n in shape), seed=1).sigmoid()
    return blocks[np.ix_(*(np.arange(n) // 3 for n in shape))]


def bell(*sigmas, size=5):
    axes = np.meshgrid(*[np.arange(size) - size // 2] * len(sigmas), indexing="ij")
    values = np.exp(-sum((axis / sigma) ** 2 for axis, sigma in zip(axes, sigmas, strict=True)) / 2)
    return torch.from_numpy(values / values.sum())


def capture(sharp, psf, seed=2):
    """A circular blur with noise, made without the library."""
    shifts = [tuple(i - n // 2 for i, n in zip(at, psf.shape, strict=True)) for at in np.ndindex(psf.shape)]
    axes = tuple(range(-psf.ndim, 0))
    blurred = sum(k * sharp.roll(shift, axes) for k, shift in zip(psf.flatten(), shifts, strict=True))
    return blurred + 0.01 * noise(*sharp.shape, seed=seed)


# Lopsided, so that a flip or a transposition shows.
PSF = bell(0.8, 1.2) * torch.linspace(0.5, 1.5, 25, dtype=torch.float64).view(5, 5)
PSF /= PSF.sum()
SHARP = scene(16, 18)
GREY = capture(SHARP, PSF)
COLOUR = capture(torch.stack([SHARP, 0.8 * SHARP + 0.1, SHARP.square()]), PSF)
MASK = noise(16, 18, seed=3) > -1.3
PSF_3D = bell(1.0, 0.6, 0.8, size=3)
VOLUME = capture(scene(5, 6, 7), PSF_3D)
LARGE_SHARP = scene(40, 42)
LARGE = capture(LARGE_SHARP, PSF)
FRAMES = torch.stack([capture(scene(32, 32), bell(s, 2.1 - s, size=7), i) for i, s in enumerate((0.8, 1.3))])

case = V0_1.add_call


def joined(*parts):
    return torch.cat([torch.as_tensor(part).double().flatten() for part in parts])


# A known PSF


def restored(image=GREY, psf=PSF, **options):
    return dt.deconvolve(image, psf, **options).image


def thinned(**options):
    return restored(LARGE, **options)[::3, ::3]


STEPS = {"iterations": 12, "tolerance": 0}
TV = {"method": "tv", "weight": 0.004, **STEPS}
LUCY = {"method": "richardson-lucy", "iterations": 6}
for boundary in ("unknown", "circular", "reflect", "zero"):
    case(f"tv-{boundary}", restored, boundary=boundary, **TV)
    case(f"lucy-{boundary}", restored, boundary=boundary, **LUCY)
    for method in ("wiener", "tikhonov"):
        case(f"{method}-{boundary}", restored, method=method, weight=0.02, boundary=boundary, **STEPS)
for boundary in ("circular", "reflect", "zero", "valid"):
    case(f"blur-{boundary}", lambda boundary: dt.blur(SHARP, PSF, boundary=boundary), boundary)
case("blur-even-psf", lambda: dt.blur(SHARP, PSF[1:, 1:]))
case("blur-volume", lambda: dt.blur(VOLUME, PSF_3D))
case("tv-poisson", restored, noise="poisson", **TV)
case("tv-poisson-background", restored, noise="poisson", background=0.05, **TV)
case("tv-l1", restored, noise="l1", **TV | {"weight": 0.1})
case("tv-anisotropic", restored, norm="anisotropic", **TV)
case("tv-colour", restored, COLOUR.movedim(0, -1)[:10, :10], norm="colour", channel_axis=-1, **TV)
case("tv-nonnegative", restored, GREY - 0.3, nonnegative=True, **TV)
case("tv-mask", restored, mask=MASK, **TV)
case("tv-background", restored, background=0.05, **TV)
case("tv-weight-map", restored, **TV | {"weight": 0.01 * SHARP})
case("tv-numpy-float32", restored, GREY.float().numpy(), PSF.float().numpy(), **TV)
case("tv-to-tolerance", restored, **TV | {"iterations": 100, "tolerance": 1e-3})
case("tv-volume", restored, VOLUME, PSF_3D, voxel_size=(2, 1, 1), **TV)
case("tv-tiles", thinned, tile=32, **TV)
case("tv-psf-grid", thinned, psf=torch.stack([PSF, bell(1.0, 0.7)])[None], psf_grid=True, **TV)
case("tikhonov-nonnegative", restored, GREY - 0.3, method="tikhonov", weight=0.02, nonnegative=True, **STEPS)
case("lucy-plain", restored, accelerate=False, **LUCY)
case("lucy-mask-background", restored, mask=MASK, background=0.05, **LUCY)
case("lucy-volume", restored, VOLUME, PSF_3D, **LUCY)


# An unknown PSF. These tasks end with an automatic restoration, so their image is not locked.


def psf_of(task, *arguments, **options):
    return getattr(dt, task)(*arguments, **options).psf


def semiblind(method):
    weights = {"weight": 0.004, "psf_weight": 0.01, "fidelity": 50.0}
    levels = {"noise_level": 0.01, "psf_noise_level": 0.003}
    guess = PSF + 0.003 * noise(5, 5)
    result = dt.deconvolve_semiblind(
        GREY, guess, method=method, nonnegative=True, **weights, **levels, **STEPS
    )
    return joined(result.image, result.psf)


blind = partial(psf_of, "deconvolve_blind", LARGE, psf_size=5, weight=6e-4, norm="isotropic", iterations=40)
for method in ("prida", "alternating"):
    case(f"blind-{method}", blind, method=method)
for method in ("seb-a", "cseb-a"):
    case(f"semiblind-{method}", semiblind, method)

parametric = partial(psf_of, "deconvolve_parametric", GREY, initial={"sigma": 1.3}, psf_size=7)
case("parametric-likelihood", parametric, method="likelihood")
case("parametric-gcv", parametric, method="gcv", weight=0.003, iterations=1)
for optimizer in ("gauss-newton", "implicit-filtering"):
    case(
        f"parametric-{optimizer}",
        parametric,
        method="residual",
        optimizer=optimizer,
        weight=0.02,
        iterations=1,
    )

calibration = partial(psf_of, "calibrate_psf", LARGE, LARGE_SHARP, psf_size=5, weight=0.004)
case("calibration-least-squares", calibration, method="least-squares", roughness=0.01)
case("calibration-gaussian", calibration, method="least-squares", model="gaussian")
# With these settings every line search succeeds.
_SCENE = scene(28, 28)
published = partial(
    psf_of, "calibrate_psf", capture(_SCENE, PSF), _SCENE, psf_size=5, weight=0.02, iterations=2
)
case("calibration-projected-gradient", published, method="projected-gradient", roughness=39.2)
case("calibration-hybrid", published, method="hybrid", roughness=0.1, boundary="circular")
case("calibration-single-level", published, method="single-level", roughness=3.0, boundary="circular")

multiframe = partial(psf_of, "deconvolve_multiframe", FRAMES, psf_size=7, weight=0.004, iterations=2)
for method in ("likelihood", "prediction"):
    case(f"multiframe-{method}", multiframe, method=method)
case("multiframe-variance", multiframe, method="variance", register=False, iterations=1)
case("multiframe-free-form", multiframe, method="likelihood", model="free-form")


# Solvers


def observation(**options):
    return dt.core.Observation(GREY[None, None], PSF[None, None], **options)


def total_variation(**options):
    seen = observation()
    return seen.problem(seen.total_variation(0.004, **options))


def quadratic(**options):
    seen = observation(**options)
    return seen.problem(seen.tikhonov(0.02, gradient=True))


def blind_problem(*arguments, **keywords):
    return dt.core.BlindProblem(*arguments, prior=dt.terms.TotalVariation(0.004, smoothing=0.01), **keywords)


def semiblind_problem(*arguments, **keywords):
    return dt.core.SemiBlindProblem(*arguments, weight=0.004, psf_weight=0.01, fidelity=50.0, **keywords)


def solved(solver, problem, iterations=8):
    return getattr(dt.solvers, solver)()(problem(), iterations=iterations, tolerance=0.0).image


for solver in ("ADMM", "PrimalDual"):
    case(f"solver-{solver}", solved, solver, total_variation)
case("solver-ForwardBackward", solved, "ForwardBackward", partial(total_variation, smoothing=0.05))
case("solver-SemismoothNewton", solved, "SemismoothNewton", partial(total_variation, smoothing=0.05), 6)
case("solver-ConjugateGradient", solved, "ConjugateGradient", quadratic)
case("solver-Wiener", solved, "Wiener", partial(quadratic, boundary="circular"), 1)
case(
    "solver-RichardsonLucy",
    solved,
    "RichardsonLucy",
    lambda: observation(noise="poisson").problem(constraint=dt.terms.NonNegative()),
)
for solver in ("PRIDA", "Alternating"):
    case(f"solver-{solver}", solved, solver, lambda: blind_problem(observation()))
for solver in ("SeBA", "CSeBA"):
    case(f"solver-{solver}", solved, solver, lambda: semiblind_problem(observation()))


def gradient(mode):
    weight, psf = torch.tensor(0.02, dtype=torch.float64, requires_grad=True), PSF.clone().requires_grad_()
    seen = dt.core.Observation(GREY[None, None], psf[None, None], boundary="circular")
    problem = seen.problem(seen.total_variation(weight, smoothing=0.2))
    image = dt.solvers.ADMM()(problem, iterations=25, gradient=mode).image
    by_weight, by_psf = torch.autograd.grad((image - SHARP).square().sum(), (weight, psf))
    return joined(weight * by_weight, by_psf)


for mode in ("unrolled", "checkpointed", "truncated", "fixed_point", "implicit"):
    case(f"gradient-{mode}", gradient, mode)


# Outer optimisers, on a least-squares problem with one minimum, well inside the box

MATRIX = torch.tensor([[1.0, 0.3], [-0.2, 0.8], [0.4, 0.1]], dtype=torch.float64)
TARGET = torch.tensor([0.5, 0.4, 0.3], dtype=torch.float64)
START = torch.tensor([0.8, 0.2], dtype=torch.float64)


def residuals(parameters):
    return parameters @ MATRIX.T - TARGET


def misfit(parameters, smoothing=0.0):
    return residuals(parameters).square().sum(-1)


def minimised(optimizer, objective):
    return getattr(dt.bilevel, optimizer)().minimize(objective, START).parameters


def projected(optimizer, **options):
    built = getattr(dt.bilevel, optimizer)(constraint=dt.terms.Box(), step=0.4, **options)
    return built.minimize(misfit, START).parameters


def ipiano():
    parameters = START.clone().requires_grad_()
    optimizer = dt.bilevel.IPiano([parameters], prox=dt.terms.Box())

    def closure():
        optimizer.zero_grad()
        loss = misfit(parameters)
        if loss.requires_grad:
            loss.backward()
        return loss

    for _ in range(40):
        optimizer.step(closure)
    return parameters


def variable_projection():
    def model(parameters):
        return dt.psf.gaussian(parameters[:, 0], size=5)[:, None]

    projection = dt.bilevel.VariableProjection(GREY[None, None], model, 0.02, iterations=20, tolerance=0.0)
    return projection.residuals(START[None, :1])


case("outer-GaussNewton", minimised, "GaussNewton", residuals)
case("outer-ImplicitFiltering", minimised, "ImplicitFiltering", misfit)
case("outer-ProjectedGradient", projected, "ProjectedGradient")
case("outer-HybridProjectedGradient", projected, "HybridProjectedGradient", biactive=lambda: False)
case("outer-IPiano", ipiano)
case("outer-VariableProjection", variable_projection)


# PSF models and metrics


def beads():
    points = torch.zeros(48, 48, dtype=torch.float64)
    points[[12, 14, 35], [11, 34, 22]] = 50.0
    return capture(points, bell(1.0, 1.2, size=9)) + 0.1


case("psf-airy", lambda: dt.psf.airy(2.0, size=7))
case("psf-correlated", lambda: dt.psf.correlated(1.0, 1.4, 0.6, size=7))
case("psf-disc", lambda: dt.psf.disc(2.3))
case("psf-gaussian", lambda: dt.psf.gaussian(1.2, 0.7, 30.0))
case("psf-gaussian-volume", lambda: dt.psf.gaussian(0.8, sigma_z=1.2, size=5))
case("psf-moffat", lambda: dt.psf.moffat(1.5, 3.0, size=7))
case("psf-motion", lambda: dt.psf.motion(5.0, 25.0))
case("psf-shake", lambda: dt.psf.shake(9, seed=3))
case("psf-widefield", lambda: dt.psf.widefield(1.2, 0.52, 1.33, 0.1, 0.25, size=5))
case("psf-parse", lambda: dt.psf.parse("motion:4,60"))
case("psf-normalize", lambda: dt.psf.normalize(3 * PSF, 2))
case("psf-fwhm", lambda: dt.psf.fwhm(bell(1.0, 1.5, size=9)))
case("psf-resample", lambda: dt.psf.resample(PSF, voxel_size=1.0, to=0.7))
case("psf-prepare", lambda: dt.psf.prepare(beads()[2:23, 2:23], size=7))
case("psf-average", lambda: dt.psf.average(beads(), size=9)[0])
case("metrics-psnr", lambda: dt.metrics.psnr(GREY, SHARP, data_range=2.0))
case("metrics-ssim", lambda: dt.metrics.ssim(GREY, SHARP))
case("metrics-align", lambda: joined(*dt.metrics.align(LARGE.roll(2, 0), LARGE_SHARP, search=3)))


# What release 0.2 added. Each call is given all that it would otherwise measure.

case = V0_2.add_call
PHOTONS = {"noise_level": 0.03, "gain": 0.002, "offset": 0.0, "read_noise": 0.01}
case("tv-poisson-gaussian", restored, noise="poisson-gaussian", sensor=PHOTONS, **TV)
case("tv-robust", restored, noise="robust", sensor={"noise_level": 0.01}, **TV)
case("tv-clipped", restored, GREY.clamp(max=0.7), sensor={"saturation": 0.7}, **TV)
case("tv-stride", restored, GREY[::2, ::2], stride=2, **TV)
case("wiener-stride", restored, GREY[::2, ::2], stride=2, method="wiener", weight=0.02, **STEPS)
case("blur-stride", lambda: dt.blur(SHARP, PSF, stride=2))
COUNTS = {"method": "counts", "weight": 0.004, "sensor": PHOTONS, "background": 0.0, **STEPS}
case("counts", restored, **COUNTS)
case("counts-volume", restored, VOLUME, PSF_3D, voxel_size=(2, 1, 1), **COUNTS)
case(
    "calibration-restoration",
    lambda: dt.calibrate_psf(
        LARGE, LARGE_SHARP, psf_size=5, method="least-squares", roughness=0.01, restoration=TV
    ).image[::3, ::3],
)
widefield = partial(dt.psf.widefield, 1.2, 0.52, 1.33, 0.1, 0.25, size=5)
case("psf-widefield-depth", widefield, sample_index=1.4, depth=5.0)
case("psf-widefield-vectorial", widefield, vectorial=True)
case("psf-confocal", widefield, pinhole=1.0, excitation=0.48)
case(
    "psf-zernike", lambda: dt.psf.zernike([0.0, 0.02, 0.0, 0.05, 0.03, -0.04, 0.02], 0.8, 0.52, 0.13, size=9)
)


# Layers, each with the arguments of its call

_RESTORE = GREY[None, None].float(), PSF.float()
V0_1.layers = {
    "Blur": (lambda: dt.nn.Blur(dt.nn.FreeFormPSF(PSF.float())), _RESTORE[:1]),
    "FilterBankDeconvolution": (lambda: dt.nn.FilterBankDeconvolution(filters=3, iterations=5), _RESTORE),
    "FreeFormPSF": (lambda: dt.nn.FreeFormPSF(PSF.float()), ()),
    "NNLSDeconvolution": (lambda: dt.nn.NNLSDeconvolution(iterations=5), _RESTORE),
    "ParametricPSF": (
        lambda: dt.nn.ParametricPSF("gaussian", size=7, sigma=1.0, sigma_y=2.0, angle=20.0),
        (),
    ),
    "Positive": (lambda: dt.nn.Positive(torch.ones(3)), ()),
    "RichardsonLucyDeconvolution": (lambda: dt.nn.RichardsonLucyDeconvolution(iterations=5), _RESTORE),
    "TVDeconvolution": (lambda: dt.nn.TVDeconvolution(iterations=5), _RESTORE),
    "TVSegmentation": (
        lambda: dt.nn.TVSegmentation(iterations=5),
        (noise(1, 2, 16, 18).float(), _RESTORE[0]),
    ),
    "UnrolledDeconvolution": (
        lambda: dt.nn.UnrolledDeconvolution(torch.nn.Conv2d(1, 1, 3, padding=1), iterations=3),
        _RESTORE,
    ),
    "WienerDeconvolution": (lambda: dt.nn.WienerDeconvolution(iterations=5), _RESTORE),
}

# These hold an object of a gradient mode, which a pickle names by its module.
GRADIENT_MODES = {"Unrolled": (), "Checkpointed": (), "Truncated": (3,), "FixedPoint": (20,), "Implicit": ()}
for mode, steps in GRADIENT_MODES.items():
    V0_1.layers[f"TVDeconvolution-{mode}"] = (
        lambda mode=mode, steps=steps: dt.nn.TVDeconvolution(
            0.02, iterations=25, smoothing=0.2, boundary="circular", gradient=getattr(dt.core, mode)(*steps)
        ),
        _RESTORE,
    )
V0_1.layers["TVDeconvolution-PrimalDual"] = (
    lambda: dt.nn.TVDeconvolution(iterations=5, solver=dt.solvers.PrimalDual()),
    _RESTORE,
)
V0_2.layers = V0_1.layers | {
    "BlindDeconvolution": (
        lambda: dt.nn.BlindDeconvolution(5, iterations=4, restoring_iterations=5),
        (LARGE[None, None, :24, :24].float(),),
    ),
    "SemiBlindDeconvolution": (lambda: dt.nn.SemiBlindDeconvolution(iterations=5), _RESTORE),
    "TVDeconvolution-sensor": (
        lambda: dt.nn.TVDeconvolution(iterations=5, noise="poisson-gaussian", sensor=PHOTONS),
        _RESTORE,
    ),
    "TVDeconvolution-stride": (
        lambda: dt.nn.TVDeconvolution(iterations=5, stride=2),
        (_RESTORE[0][..., ::2, ::2], _RESTORE[1]),
    ),
}


def layer_output(layer, arguments):
    """What ``layer`` returns. An image and its PSF are joined into one array."""
    output = layer(*arguments)
    return joined(*output) if isinstance(output, tuple) else output


def weight_gradient(layer, arguments):
    """The gradient of an error in the parameters of ``layer``. It depends on the layer's gradient mode."""
    return joined(*torch.autograd.grad((layer(*arguments) - SHARP).square().sum(), list(layer.parameters())))


def has_gradient_mode(name):
    """Whether the layer of this name was built with an object of a gradient mode."""
    return name.partition("-")[2] in GRADIENT_MODES


# Runs and commands

TRAINING = (
    "experiment=train_prior data.size=24 data.held_out=1 blur.sizes=[5,7] solver.iterations=4 "
    "trainer.steps=5 trainer.interval=3 trainer.warmup=1 trainer.examples=1 trainer.tensorboard=false"
)
# SOAP turns its bases just before the checkpoint and not again: rounding could change the eigenvectors.
V0_1.runs = {
    "stages": "model=stages model.stages=2 model.width=2 optimizer.lr=0.03",
    "tv": "model=tv solver.step=0.5",
    "steps": "model=steps",
    "psf": "model=psf blur=fixed blur.psf=gaussian:1.0 model.size=5",
    "weight_map": "model=weight_map model.width=2 optimizer.lr=0.05",
    "filter_bank": "model=filter_bank model.filters=3",
    "stages-soap": "model=stages model.stages=1 model.width=2 optimizer.lr=0.01 optimizer.refresh=3",
    "tv-adam": "model=tv optimizer=adam",
}
V0_1.interrupted = "stages-soap", "tv-adam"
_CAMERA = "model=camera model.width=2 data.size=40"
V0_2.runs = V0_1.runs | {
    "camera": f"{_CAMERA} model.stages=2 optimizer.lr=0.03",
    "camera-colour": f"{_CAMERA} model.stages=1 model.channels=3 data.colour=true optimizer.lr=0.03",
    # Without JPEG, whose encoder may differ between machines.
    "camera-adam": f"{_CAMERA} model.stages=1 optimizer=adam optimizer.lr=0.01 camera.jpeg=0",
}
V0_2.interrupted = *V0_1.interrupted, "camera-adam"
# Of the experiments that are quick and choose nothing automatically: the settings, and the locked metrics.
REPEATED = {
    "toy_gradients": ("iterations=20 back_iterations=[5,20]", ("gradient", "analytic_gradient")),
    "learn_weight": (
        "data.count=1 data.size=32 psf_size=5 iterations=5 steps=2 grid.count=2",
        ("learned", "grid_search"),
    ),
}


def model_outputs(model, name):
    """What the model of the run ``name`` makes of a colour image and, if it takes one, of a grey image."""
    grey, colour, psf = GREY.float(), COLOUR.float(), PSF.float()
    restore = partial(dt.deconvolve, psf=psf, model=model, noise_level=0.02)
    outputs = {"colour": restore(colour).image[:, ::2, ::2]}
    if name.endswith("-colour"):
        return outputs | {"layer": model(colour, psf, 0.02)[:, ::2, ::2]}
    return outputs | {"layer": model(grey, psf, 0.02)[::2], "grey": restore(grey).image[::2]}


def deconv(*arguments):
    return main([str(argument) for argument in arguments])
