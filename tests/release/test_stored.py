"""Runs, configs, layer states and pickles that a release wrote still open, and give the same output."""

import json
import shutil

import pytest
import torch
from safetensors.torch import load_file

import deconv_torch as dt

from . import cases
from .cases import RELEASES, deconv
from .parameters import in_each_release

pytestmark = pytest.mark.filterwarnings("ignore::deconv_torch.DeconvolutionWarning")


@pytest.fixture
def check_layer(as_released):
    def check(release, name, layer):
        arguments = release.layers[name][1]
        as_released(release, f"layer/{name}", cases.layer_output(layer, arguments))
        if cases.has_gradient_mode(name):
            as_released(release, f"layer/{name}/gradient", cases.weight_gradient(layer, arguments))

    return check


@pytest.fixture
def check_model(as_released):
    def check(release, name, model):
        for key, image in cases.model_outputs(model, name).items():
            as_released(release, f"run/{name}/{key}", image)

    return check


@in_each_release(lambda release: release.layers)
def test_a_layer_loads_its_state(release, name, check_layer):
    layer = release.layers[name][0]()
    layer.load_state_dict(load_file(release.data / "layers" / f"{name}.safetensors"))
    check_layer(release, name, layer)


@in_each_release(lambda release: release.layers)
def test_a_layer_that_was_pickled_whole_works_as_before(release, name, check_layer):
    check_layer(release, name, torch.load(release.data / "layers" / f"{name}.pt", weights_only=False))


@in_each_release(lambda release: release.finished)
def test_a_finished_run_restores_as_before(release, name, check_model):
    check_model(release, name, dt.load_model(release.data / "runs" / name))


@in_each_release(lambda release: release.finished)
def test_a_model_that_was_pickled_whole_restores_as_before(release, name, check_model):
    check_model(release, name, torch.load(release.data / "runs" / f"{name}.pt", weights_only=False))


@pytest.mark.parametrize(
    ("release", "name", "way"),
    [
        pytest.param(release, name, way, id=f"{release.name}-{name}-{way}")
        for release in RELEASES
        for name, way in [("stages-soap", "command"), *((name, "config") for name in release.interrupted)]
    ],
)
def test_an_interrupted_run_ends_at_the_same_weights(release, name, way, tmp_path, check_model):
    folder = shutil.copytree(release.data / "runs" / name, tmp_path / name)
    # A run that started afresh would reach the same weights, but would not carry this mark along.
    record = json.loads((folder / "checkpoint.json").read_bytes())
    record["history"][0]["validation_psnr"] = 1.25
    (folder / "checkpoint.json").write_text(json.dumps(record))

    command = (release.data / "runs" / f"{name}.txt").read_text().split()
    arguments = command if way == "command" else ["--config", folder / "config.yaml"]
    assert deconv("run", "-q", *arguments, "resume=true", f"output_dir={folder}") == 0

    metrics = json.loads((folder / "metrics.json").read_bytes())
    assert (metrics["steps"], metrics["history"][0]["validation_psnr"]) == (5, 1.25)
    expected = load_file(release.data / "runs" / f"{name}-end.safetensors")
    torch.testing.assert_close(load_file(folder / "model.safetensors"), expected, rtol=0, atol=1e-4)
    check_model(release, name, dt.load_model(folder))


def numbers(node, path=""):
    if isinstance(node, dict | list):
        items = node.items() if isinstance(node, dict) else enumerate(node)
        return {k: v for key, value in items for k, v in numbers(value, f"{path}/{key}").items()}
    return {path: node}


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
@pytest.mark.parametrize("name", ["learn_weight", pytest.param("toy_gradients", marks=pytest.mark.slow)])
def test_a_saved_config_gives_the_same_metrics(release, name, tmp_path):
    saved, folder = release.data / "experiments" / name, tmp_path / "run"
    assert deconv("run", "-q", "--config", saved / "config.yaml", f"output_dir={folder}") == 0
    before, now = (json.loads((at / "metrics.json").read_bytes()) for at in (saved, folder))
    expected, found = numbers({key: before[key] for key in cases.REPEATED[name][1]}), numbers(now)
    assert {key: found[key] for key in expected} == pytest.approx(expected, rel=1e-4)
