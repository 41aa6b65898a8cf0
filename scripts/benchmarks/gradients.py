"""The time, memory and error of gradients."""

import warnings
from functools import partial

import torch

import deconv_torch as dt
from deconv_torch.core import Checkpointed, FixedPoint, Implicit, Truncated, Unrolled

from .timing import Bench, first, ladder, tensor_megabytes

# Twice the best weight: at the best one the gradient is zero, and its relative error means nothing.
WEIGHT = 2e-3


def _gradients(solve, weight, image, sharp, psf):
    """Of the squared error, in the weight's logarithm and in the PSF."""
    psf = psf.clone().requires_grad_()
    return torch.autograd.grad((solve(image, psf) - sharp).square().mean(), [weight, psf])


def _ours(data, iterations, mode, *, smoothing=0.0, compile=False, dtype=torch.float32):
    options = {"iterations": iterations, "gradient": mode, "smoothing": smoothing, "compile": compile}
    layer = dt.nn.TVDeconvolution(WEIGHT, boundary="circular", **options).to(data[0].device, dtype)
    with warnings.catch_warnings(action="ignore", category=dt.DeconvolutionWarning):
        return _gradients(layer, next(layer.parameters()), *(x.to(dtype) for x in data))


def _error(gradients, exact) -> float:
    return max(float((a - b).norm() / b.norm()) for a, b in zip(gradients, exact, strict=True))


def beside_deepinv(bench: Bench) -> None:
    """A training step on 8 images of 128×128, with both gradients within 1% of the solution's."""
    from . import peers

    sharp = (
        bench.scene(512, 512)[0, 0, 128:384].reshape(2, 128, 4, 128).transpose(1, 2).reshape(8, 1, 128, 128)
    )
    data = bench.capture(sharp, bench.shake()), sharp, bench.shake()
    exact = _ours(data, 300, "checkpointed")

    def theirs(step: float, iterations: int):
        solver = peers.pdcp(WEIGHT, step, iterations, unfold=True).to(bench.device)

        def solve(image, psf):
            return solver(image, peers.physics(image, psf / psf.sum()))

        weight, psf = _gradients(solve, next(solver.parameters()), *data)
        return WEIGHT * weight, psf

    def least(gradients, most: int = 200) -> int:
        return first(ladder(10, most), lambda n: _error(gradients(n), exact) < 0.01) or 10 * most

    count, step = least(partial(theirs, 4.0)), 4.0
    for other in 2.0, 8.0:
        if _error(theirs(other, count), exact) < 0.01:
            count, step = min((count, step), (least(partial(theirs, other), count), other))
    needed = least(lambda n: _ours(data, n, "unrolled"))
    peer = f"deepinv unfolded, step {step:g}, {count} iterations"
    contenders = {peer: partial(theirs, step, count)}
    for mode in "unrolled", "checkpointed":
        contenders[f"{mode}, eager, {needed} iterations"] = partial(_ours, data, needed, mode)
    memory = {name: tensor_megabytes(work) for name, work in contenders.items()}
    for mode in "unrolled", "checkpointed":
        contenders[f"{mode}, fused, {needed} iterations"] = partial(_ours, data, needed, mode, compile=True)
    bench.report(Bench(bench.device, min(bench.rounds, 3)).race(contenders), peer)
    for name, megabytes in memory.items():
        print(f"  {name:44}{megabytes:9.0f} MB {megabytes / memory[peer]:7.2f}x the memory")


def modes(bench: Bench) -> None:
    """Each mode at its defaults on one periodic 256×256 image, against 600 iterations in float64."""
    sharp = bench.scene(512, 512)[..., 128:384, 128:384]
    data = bench.capture(sharp, bench.shake()), sharp, bench.shake()
    for smoothing in 0.0, 0.01:
        print(f" smoothing {smoothing}, 100 iterations")
        exact = _ours(data, 600, "checkpointed", smoothing=smoothing, dtype=torch.float64)
        for mode in Unrolled(), Checkpointed(), Truncated(), FixedPoint(), Implicit():
            work = partial(_ours, data, 100, mode, smoothing=smoothing)
            error, name = _error(work(), exact), type(mode).__name__
            print(
                f"  {name:14}{bench.seconds(work):6.2f} s {tensor_megabytes(work):6.0f} MB error {error:.1e}",
                flush=True,
            )
    for mode in FixedPoint(), Implicit(40):
        sizes = [tensor_megabytes(partial(_ours, data, n, mode)) for n in (50, 1000)]
        print(f" {type(mode).__name__}: {sizes[0]:.0f} MB at 50 iterations, {sizes[1]:.0f} MB at 1000")
