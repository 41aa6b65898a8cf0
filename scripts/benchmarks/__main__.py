"""Measure speed and memory. For the quality of the results, see ``scripts/bench quality --help``."""

import argparse
import importlib
import sys

import torch

from .quality import command
from .timing import Bench

# Each row's module is imported only when the row runs, since some need packages that the others do not.
ROWS = {
    "tv": "total_variation.beside_deepinv",
    "floor": "total_variation.beside_ffts",
    "richardson-lucy": "likelihood.beside_peers",
    "stopping": "likelihood.stopping_by_itself",
    "prida": "total_variation.prida_beside_ffts",
    "modes": "gradients.modes",
}
LONG = {
    "training": "gradients.beside_deepinv",
    "sizes": "scaling.sizes",
    "large": "scaling.large",
    "photograph": "scaling.photograph",
    "jpeg": "commands.large_jpeg",
    "stack": "commands.real_stack",
    "confidence": "confidence.fit_and_score",
    "ptx": "ptx.generate",
    "check": "check.fit_and_score",
}


def main() -> None:
    if sys.argv[1:2] == ["quality"]:
        sys.exit(command.main(sys.argv[2:]))
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    rows = f"of {', '.join(ROWS)} (the default) and, minutes each, {', '.join(LONG)}"
    parser.add_argument("rows", nargs="*", metavar="ROW", help=rows)
    parser.add_argument("--device", default="cpu", type=torch.device)
    parser.add_argument("--rounds", default=7, type=int, help="interleaved repeats behind each median")
    arguments = parser.parse_args()
    if unknown := set(arguments.rows) - {*ROWS, *LONG}:
        parser.error(f"no such row: {', '.join(sorted(unknown))}")
    print(f"torch {torch.__version__}, {arguments.device}, {torch.get_num_threads()} threads")
    bench = Bench(arguments.device, arguments.rounds)
    for row in arguments.rows or ROWS:
        print(f"\n{row}", flush=True)
        module, function = (ROWS | LONG)[row].split(".")
        getattr(importlib.import_module(f".{module}", __package__), function)(bench)


main()
