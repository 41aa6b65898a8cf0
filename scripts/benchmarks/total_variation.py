"""TV deconvolution beside deepinv, and single iterations beside their FFTs."""

from functools import partial

import torch

import deconv_torch as dt
from deconv_torch.backend.fusion import Fusion
from deconv_torch.core import BlindProblem, Observation
from deconv_torch.operators.fourier import irfft, rfft

from .timing import Bench, first

WEIGHT = 1e-3


@torch.no_grad()
def beside_deepinv(bench: Bench) -> None:
    """The whole call, to within 0.1% of the least objective: periodic, 512×512, 19×19 shake, 1% noise."""
    from . import peers

    psf = bench.shake()
    image = bench.capture(bench.scene(512, 512), psf)
    observation = Observation(image.double(), psf.double()[None, None], boundary="circular")
    problem = observation.problem(observation.total_variation(WEIGHT))

    def ours(iterations: int, compile: bool = False) -> torch.Tensor:
        options = {"weight": WEIGHT, "boundary": "circular", "iterations": iterations, "tolerance": 0}
        return dt.deconvolve(image, psf, method="tv", compile=compile, **options).image

    target = 1.001 * problem.energy(ours(400).double())
    needed = first(range(1, 200), lambda n: problem.energy(ours(n).double()) <= target)

    def peer_needs(step: float) -> int:
        solver, physics = peers.pdcp(WEIGHT, step, 1), peers.physics(image, psf)
        state = solver.init_iterate_fn(image, physics)
        for count in range(1, 100):
            state = solver.fixed_point.single_iteration(state, 0, image, physics)
            if problem.energy(state["est"][0].double()) <= target:
                return count
        return 100

    count, step = min((peer_needs(step), step) for step in (4.0, 6.0, 8.0, 11.0, 16.0))
    solver, peer = peers.pdcp(WEIGHT, step, count), f"deepinv PDCP, step {step:g}, {count} iterations"
    assert problem.energy(solver(image, peers.physics(image, psf)).double()) <= target
    contenders = {
        peer: lambda: solver(image, peers.physics(image, psf)),
        f"eager, {needed} iterations": partial(ours, needed),
        f"fused, {needed} iterations": partial(ours, needed, True),
    }
    bench.report(bench.race(contenders), peer)


def _steps(solver, problem, fused: bool, count: int):
    plan, start = solver.prepare(problem), solver(problem, iterations=1).state

    def run() -> None:
        state, fusion = start, Fusion(fused)
        for _ in range(count):
            state = fusion.run(solver.step, plan, state)

    return run


def _race_ffts(bench: Bench, solver, problem, pairs: int, count: int = 30) -> None:
    x = problem.initial

    def ffts(forward, inverse) -> None:
        for _ in range(pairs * count):
            inverse(forward(x), x.shape[2:])

    size = f"{count} x {2 * pairs} FFTs of {x.shape[2]}x{x.shape[3]}"
    floors = {
        f"{size}, torch's": partial(ffts, torch.fft.rfft2, torch.fft.irfft2),
        f"{size}, as a step does them": partial(ffts, rfft, irfft),
    }
    steps = {
        f"{count} {name} iterations": _steps(solver, problem, name == "fused", count)
        for name in ("eager", "fused")
    }
    times = bench.race(floors | steps)
    for floor in floors:
        bench.report({name: times[name] for name in (floor, *steps)}, floor, cost=True)


@torch.no_grad()
def beside_ffts(bench: Bench) -> None:
    psf = bench.shake()
    for boundary, pairs in ("circular", 1), ("unknown", 2):
        print(f" {boundary} boundary")
        observation = Observation(
            bench.capture(bench.scene(512, 512), psf), psf[None, None], boundary=boundary
        )
        _race_ffts(bench, dt.solvers.ADMM(), observation.problem(observation.total_variation(WEIGHT)), pairs)


@torch.no_grad()
def prida_beside_ffts(bench: Bench) -> None:
    psf = bench.shake(31)
    observation = Observation(
        bench.capture(bench.scene(480, 480), psf), dt.psf.gaussian(4.0, size=31).to(psf)[None, None]
    )
    _race_ffts(
        bench,
        dt.solvers.PRIDA(),
        BlindProblem(observation, observation.total_variation(6e-4, smoothing=1e-3)),
        3,
    )
