"""Score the default results image by image, and list those that are worse than the stored baseline.

The exit status is 1 if an image fell, or if one could not be compared because its data or its row is missing.
"""

import argparse
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import torch

import deconv_torch as dt

from . import baseline, known_psf, science, unknown_psf
from .inputs import MissingDataError
from .scoring import Score

Sets = Mapping[str, Callable[[], Iterable[Score]]]

QUICK: Sets = {
    "set12": known_psf.set12,
    "levin": known_psf.levin,
    "photographs": known_psf.photographs,
    "camera": known_psf.camera,
    "camera-command": known_psf.camera_command,
    "outliers": known_psf.outliers,
    "hot-pixel": known_psf.hot_pixel,
    "tv-weight": known_psf.tv_weight,
    "wrong-psf": known_psf.wrong_psf,
    "shakes": known_psf.shakes,
    "cells": science.cells,
    "stars": science.stars,
    "bars": science.bars,
    "satellite": science.satellite,
    "semiblind": unknown_psf.semiblind,
    "parametric": unknown_psf.parametric,
    "calibration": unknown_psf.calibration,
    "multiframe": unknown_psf.multiframe,
}
BLIND: Sets = {
    "blind-mixed": unknown_psf.blind_mixed,
    "blind-levin": unknown_psf.blind_levin,
    "blind-shakes": unknown_psf.blind_shakes,
    "blind-camera": unknown_psf.blind_camera,
    "blind-kohler": unknown_psf.blind_kohler,
    "blind-lai": unknown_psf.blind_lai,
}
SETS: Sets = {**QUICK, **BLIND}
GROUPS = {"quick": QUICK, "blind": BLIND}


def run(sets: Sets, file: Path, *, update: bool = False, verbose: bool = False) -> int:
    """Score ``sets``, print how they compare with the baseline in ``file``, and return the exit status."""
    stored, failed = baseline.read(file), []
    for name, score_images in sets.items():
        print(f"\n{name}", flush=True)
        scores, start = [], time.process_time()
        try:
            for score in score_images():
                scores.append(score)
                if verbose:
                    print(f"    {score.figure}, {score.image}: {score.value:.4f}", flush=True)
        except MissingDataError as error:
            print(f"  MISSING DATA  {error}")
            failed.append(f"{name} (missing data)")
            continue
        rows = stored.get(name, {})
        problems = baseline.problems(scores, rows)
        for line in *baseline.summary(scores, rows), *problems:
            print(f"  {line}")
        print(f"  {time.process_time() - start:.0f} s of CPU time", flush=True)
        if update:
            baseline.update(file, name, scores)
        elif problems:
            failed.append(f"{name} ({len(problems)} listed above)")
    if failed:
        print(f"\nFailed: {', '.join(failed)}.")
    else:
        print(f"\nUpdated {file}." if update else "\nNo image fell.")
    return int(bool(failed))


def main(arguments: Sequence[str]) -> int:
    listing = [f"  {name:16}{function.__doc__.replace('``', '')}" for name, function in SETS.items()]
    parser = argparse.ArgumentParser(
        prog="scripts/bench quality",
        description=__doc__,
        epilog="\n".join(["sets:", *listing]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "sets",
        nargs="*",
        metavar="SET",
        help="all by default; 'blind' means the blind sets, and 'quick' the rest",
    )
    parser.add_argument(
        "--update", action="store_true", help="store the scores of these sets as the baseline"
    )
    parser.add_argument("--verbose", "-v", action="store_true", help="print each image's score as it comes")
    options = parser.parse_intermixed_args(arguments)
    if unknown := set(options.sets) - {*SETS, *GROUPS}:
        parser.error(f"no such set: {', '.join(sorted(unknown))}")
    names = [name for word in options.sets or SETS for name in GROUPS.get(word, [word])]
    # The number of threads changes the rounding, and a blind search can turn that into another PSF.
    torch.set_num_threads(1)
    print(f"deconv_torch {dt.__version__} in {Path(dt.__file__).parent}, torch {torch.__version__}")
    return run(
        {name: SETS[name] for name in names}, baseline.FILE, update=options.update, verbose=options.verbose
    )
