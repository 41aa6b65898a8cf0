"""``scripts/bench quality`` reports each image that fell, and each that it cannot compare."""

import math

import pytest

from scripts.benchmarks.quality import baseline, command, known_psf
from scripts.benchmarks.quality.scoring import PSNR, RELATIVE_ERROR, Score


def scored(measure=PSNR, **values):
    """A set whose images have these scores."""
    return lambda: [Score("default", image, value, measure) for image, value in values.items()]


@pytest.fixture
def file(tmp_path, capsys):
    """A baseline of two sets."""
    sets = {"photos": scored(a=30.0, b=20.0), "errors": scored(RELATIVE_ERROR, a=0.3)}
    assert command.run(sets, tmp_path / "baseline.csv", update=True) == 0
    capsys.readouterr()
    return tmp_path / "baseline.csv"


def test_a_gain_and_a_loss_within_the_tolerance_pass(file, capsys):
    sets = {"photos": scored(a=29.96, b=21.0), "errors": scored(RELATIVE_ERROR, a=0.1)}
    assert command.run(sets, file) == 0
    assert "25.48, baseline 25.00" in capsys.readouterr().out


@pytest.mark.parametrize("value", [19.8, math.nan])
def test_one_image_that_fell_is_named_even_if_the_mean_rose(value, file, capsys):
    before = file.read_bytes()
    assert command.run({"photos": scored(a=35.0, b=value)}, file) == 1
    output = capsys.readouterr().out
    assert f"FELL  default, b: PSNR in dB from 20.00 to {value:.2f}" in output
    assert output.count("FELL") == 1 and file.read_bytes() == before


def test_an_error_that_grew_counts_as_a_fall(file, capsys):
    assert command.run({"errors": scored(RELATIVE_ERROR, a=0.32)}, file) == 1
    assert "FELL  default, a" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("sets", "line"),
    [
        ({"photos": scored(a=30.0, b=20.0, c=25.0)}, "NO BASELINE  default, c"),
        ({"new": scored(a=30.0)}, "NO BASELINE  default, a"),
        ({"photos": scored(a=30.0)}, "NOT SCORED  default, b"),
    ],
)
def test_a_missing_row_is_reported(sets, line, file, capsys):
    assert command.run(sets, file) == 1
    assert line in capsys.readouterr().out


@pytest.mark.parametrize("update", [False, True])
@pytest.mark.parametrize("named", [False, True])
def test_missing_data_is_reported_and_the_other_sets_still_run(named, update, file, monkeypatch, capsys):
    monkeypatch.setenv("DECONV_DATA", str(file.parent) if named else "")
    before = file.read_bytes()
    sets = {"photos": known_psf.set12, "errors": scored(RELATIVE_ERROR, a=0.3)}
    assert command.run(sets, file, update=update) == 1
    output = capsys.readouterr().out
    assert "MISSING DATA" in output and "baseline 0.300" in output and file.read_bytes() == before


def test_an_update_rewrites_only_the_sets_that_ran(file):
    assert command.run({"photos": scored(a=28.0)}, file, update=True) == 0
    assert baseline.read(file) == {"photos": {("default", "a"): 28.0}, "errors": {("default", "a"): 0.3}}


def test_the_summary_counts_warnings_and_results_worse_than_their_input():
    scores = [Score("blind", "a", 19.0, PSNR, 20.0, True), Score("blind", "b", 19.8, PSNR, 20.0, True)]
    [line] = baseline.summary(scores, {})
    assert line.endswith("input 20.00, 2 warned, 1 lost 0.5 dB against the input (1 with a warning)")


def test_the_stored_baseline_has_rows_for_exactly_the_sets_that_exist():
    assert baseline.read(baseline.FILE).keys() == command.SETS.keys()
