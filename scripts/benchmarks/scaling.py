"""How time and memory grow with the image."""

import time
from functools import partial
from statistics import median

import torch

import deconv_torch as dt

from .timing import Bench, with_resident_peak


@torch.no_grad()
def sizes(bench: Bench) -> None:
    """Nanoseconds a pixel for each of 10 TV iterations, the whole call included."""
    flat, deep = bench.shake(), dt.psf.gaussian(1.5, sigma_z=1.5, size=(9, 9, 9)).to(bench.device)
    cases = {f"{n}x{n}": (bench.scene(n, n), flat) for n in (256, 512, 1024, 2048, 4096)}
    cases["16 of 256x256"] = bench.scene(4096, 256).reshape(16, 1, 256, 256), flat
    cases["64x128x128"] = bench.scene(8192, 128).reshape(1, 1, 64, 128, 128), deep
    run = partial(dt.deconvolve, method="tv", weight=1e-3, iterations=10, tolerance=0)
    boundaries = "circular", "unknown"
    for boundary in boundaries:  # tiles have kernels of their own
        run(bench.scene(300, 400), flat, boundary=boundary, tile=128, compile=True)
    print(f"  {'':16}  circular: eager  fused   unknown: eager  fused")
    for name, (image, psf) in cases.items():
        works = [
            partial(run, image, psf, boundary=b, compile=fused) for b in boundaries for fused in (False, True)
        ]
        if image.numel() > 2**21:  # compiled already, and long enough to time once
            seconds = [bench.seconds(work) for work in works]
        else:
            seconds = [
                median(times) for times in Bench(bench.device, 3).race(dict(enumerate(works))).values()
            ]
        a, b, c, d = (1e8 * s / image.numel() for s in seconds)
        print(f"  {name:16}{a:17.1f}{b:7.1f}{c:17.1f}{d:7.1f}", flush=True)


def _stripes(bench: Bench, height: int, width: int, psf: torch.Tensor) -> torch.Tensor:
    """A large capture, made of copies of a periodic one so that making it takes no extra memory."""
    return bench.capture(bench.scene(1024, 1024), psf)[0, 0].repeat(-(-height // 1024), -(-width // 1024))[
        :height, :width
    ]


def _timed(label: str, work) -> None:
    start = time.perf_counter()
    result, peak = with_resident_peak(work)
    print(f"  {label}: {time.perf_counter() - start:.0f} s, {peak:.2f} GB resident, {result}", flush=True)


def large(bench: Bench) -> None:
    """Default TV on 10 and 100 megapixels, after a warm-up that compiles."""
    psf = bench.shake()
    run = partial(dt.deconvolve, psf=psf, method="tv", compile=True)
    run(_stripes(bench, 300, 400, psf).numpy(force=True), tile=128)
    for side in 3163, 10000:
        _timed(
            f"{side**2 / 1e6:.0f} megapixels",
            partial(run, _stripes(bench, side, side, psf).numpy(force=True)),
        )


def photograph(bench: Bench) -> None:
    """Default blind deconvolution of a 12-megapixel colour image."""
    grey = _stripes(bench, 3000, 4000, bench.shake(25))
    image = torch.stack([grey, 0.9 * grey + 0.05, 0.8 * grey]).numpy(force=True)
    _timed("12 megapixels", partial(dt.deconvolve_blind, image, device=bench.device))
