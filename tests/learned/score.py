"""The scores in docs/results.md: ``python -m tests.learned.score DATA [set12 levin photographs]``."""

import sys
from pathlib import Path

import numpy as np

import deconv_torch as dt
from tests.scenes import capture, psnr


def kernel(root, index):
    return np.load(root / f"levin/psf/kernel{index % 8 + 1}.npy")


def set12(root):
    """Image i under Levin kernel i mod 8, "valid" blur, 1% noise."""
    for index, path in enumerate(dt.datasets.image_files(root / "set12")):
        psf = kernel(root, index)
        yield *capture(dt.datasets.load(path), psf, 0.01, seed=index), psf


def levin(root):
    """The 32 real captures with their measured PSFs."""
    for i, j in np.ndindex(4, 8):
        names = f"blurred/im{i + 1}_kernel{j + 1}.png", f"sharp/im{i + 1}.png"
        yield *(dt.datasets.load(root / "levin" / name)[0] for name in names), kernel(root, j)


def photographs(psf, noise, colour=False):
    """The central 256 x 256 pixels of the built-in photographs, or of those that are in colour."""
    for index, path in enumerate(dt.datasets.image_files()):
        scene = dt.datasets.load(path, colour=colour, size=256)
        if not colour or np.ptp(scene, axis=0).any():
            yield *capture(scene, psf, noise, seed=index), psf


def scores(cases, *, aligned=False, **options):
    """The PSNR of each case, and the method that ``auto`` chose."""
    values, methods = [], []
    for image, truth, psf in cases:
        result = dt.deconvolve(image, psf, **options)
        values.append(psnr(*dt.metrics.align(result.image, truth)) if aligned else psnr(result.image, truth))
        methods.append(result.params.get("method"))
    return np.array(values), methods


def compare(name, cases, *, aligned=False):
    cases = list(cases)
    tv, _ = scores(cases, aligned=aligned, method="tv", norm="colour")
    learned, _ = scores(cases, aligned=aligned, method="learned")
    auto, methods = scores(cases, aligned=aligned)
    print(
        f"{name}: tv {tv.mean():.2f}, learned {learned.mean():.2f} (least gain {min(learned - tv):+.2f}), "
        f"auto {auto.mean():.2f} (learned on {methods.count('learned')} of {len(cases)})",
        flush=True,
    )


def main(root, *parts):
    parts = parts or ("set12", "levin", "photographs")
    if "set12" in parts:
        compare("set12", set12(Path(root)))
    if "levin" in parts:
        compare("levin", levin(Path(root)), aligned=True)
    if "photographs" in parts:
        shake, gaussian = dt.psf.shake(19, seed=1), dt.psf.gaussian(1.6)
        for name, psf in ("shake", shake), ("gaussian", gaussian):
            for noise in 0.003, 0.01, 0.05:
                compare(f"{name}, {noise:.1%}", photographs(psf, noise))
        compare("disc, 1.0%", photographs(dt.psf.disc(3.0), 0.01))
        compare("colour, shake, 1.0%", photographs(shake, 0.01, colour=True))
        compare("colour, gaussian, 2.0%", photographs(gaussian, 0.02, colour=True))


if __name__ == "__main__":
    main(*sys.argv[1:])
