"""The stored scores, and how new ones compare with them."""

import csv
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean

from .scoring import PSNR, Score

FILE = Path(__file__).with_name("baseline.csv")
HARM = 0.5  # A result counts as harmful if it is this many dB worse than its input.

Rows = dict[tuple[str, str], float]
"""The stored scores of one set, by figure and image."""


def read(file: Path) -> dict[str, Rows]:
    """The stored scores of each set."""
    sets: dict[str, Rows] = defaultdict(dict)
    for row in csv.DictReader(file.read_text(encoding="utf-8").splitlines() if file.exists() else []):
        sets[row["set"]][row["figure"], row["image"]] = float(row["score"])
    return dict(sets)


def update(file: Path, name: str, scores: Sequence[Score]) -> None:
    """Replace the rows of the set ``name``, and keep those of the other sets."""
    sets = read(file) | {name: {(score.figure, score.image): score.value for score in scores}}
    rows = [(key, *row, f"{value:.4f}") for key in sorted(sets) for row, value in sorted(sets[key].items())]
    with file.open("w", encoding="utf-8", newline="") as stream:
        csv.writer(stream, lineterminator="\n").writerows([("set", "figure", "image", "score"), *rows])


def summary(scores: Sequence[Score], stored: Rows) -> list[str]:
    """A line for each figure, with its mean beside the baseline's."""
    figures, lines = defaultdict(list), []
    for score in scores:
        figures[score.figure].append(score)
    for figure, group in figures.items():
        measure = group[0].measure
        form = f".{measure.decimals}f"
        before = [stored[figure, score.image] for score in group if (figure, score.image) in stored]
        parts = [
            f"{figure:32}{len(group):3} x {measure.name} {fmean(score.value for score in group):{form}}",
            f"baseline {fmean(before):{form}}" if before else "no baseline",
        ]
        if group[0].of_input is not None:
            parts.append(f"input {fmean(score.of_input for score in group):{form}}")
        if warned := sum(score.warned for score in group):
            parts.append(f"{warned} warned")
        if measure is PSNR and group[0].of_input is not None:
            harmed = [score.warned for score in group if score.value < score.of_input - HARM]
            if harmed:
                parts.append(f"{len(harmed)} lost {HARM} dB against the input ({sum(harmed)} with a warning)")
        lines.append(", ".join(parts))
    return lines


def problems(scores: Sequence[Score], stored: Rows) -> list[str]:
    """A line for each image that fell, that has no stored score, or that has one and was not scored."""
    lines = []
    for figure, image, value, measure, *_ in scores:
        if (before := stored.get((figure, image))) is None:
            lines.append(f"NO BASELINE  {figure}, {image}: {value:.{measure.decimals}f}")
            continue
        loss = before - value if measure.higher_is_better else value - before
        if not loss <= measure.tolerance:  # Written this way, the test counts NaN as a fall.
            lines.append(
                f"FELL  {figure}, {image}: {measure.name} from {before:.{measure.decimals}f} "
                f"to {value:.{measure.decimals}f} (tolerance {measure.tolerance})"
            )
    unscored = stored.keys() - {(score.figure, score.image) for score in scores}
    return lines + [f"NOT SCORED  {figure}, {image}" for figure, image in sorted(unscored)]
