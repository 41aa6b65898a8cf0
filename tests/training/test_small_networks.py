"""The experiments that train the sensor's network and the PSF search."""

import csv
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from deconv_torch.learned.psf_search import PSFSearch
from deconv_torch.learned.sensor_network import SensorNetwork
from tests.runs import interrupt, interrupting, refusal, run

SENSOR = "experiment=train_sensor examples=10 steps=6 batch=2 interval=2"
SEARCH = "experiment=train_psf_search steps=4 batch=1 interval=2"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def log(folder):
    return list(csv.DictReader(Path(folder, "log.csv").read_text().splitlines()))


def test_the_sensors_network_resumes_to_the_same_weights():
    interrupt(SENSOR, after=3)
    early = load_file("run/sensor.safetensors")
    assert "batch=2, not 3" in refusal(f"{SENSOR} resume=true batch=3")
    assert "past steps=1" in refusal(f"{SENSOR} resume=true steps=1")
    assert run(f"{SENSOR} resume=true") == run(SENSOR, "whole")
    resumed, whole = (load_file(f"{name}/sensor.safetensors") for name in ("run", "whole"))
    torch.testing.assert_close(resumed, whole, rtol=0, atol=0)
    assert log("run") == log("whole") and not torch.equal(
        early["describe.0.weight"], whole["describe.0.weight"]
    )
    SensorNetwork().load_state_dict(resumed)


def test_the_search_goes_on_from_its_checkpoint_and_moves_both_networks():
    interrupt(SEARCH, after=3)
    early = log("run")
    with interrupting(after=2):  # Only two steps are left, so the interruption never comes.
        run(f"{SEARCH} resume=true")
    assert log("run")[:-1] == early and [row["step"] for row in log("run")] == ["0", "2", "4"]
    (search := PSFSearch()).load_state_dict(load_file("run/psf_search.safetensors"))
    assert search.edges.tail.weight.any() and search.psf_prior.tail.weight.any()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("interval=0", "interval must be positive"),
        ("steps=0", "steps must be positive"),
        ("optimizer=ipiano", "use soap or adam"),
        ("data.exclude=[typo]", "'typo'"),
    ],
)
@pytest.mark.parametrize("experiment", [SENSOR, SEARCH])
def test_a_bad_config_is_refused_by_name_and_leaves_nothing(experiment, options, cause):
    assert cause in refusal(f"{experiment} {options}")
    assert not Path("run").exists()
