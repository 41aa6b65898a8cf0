import json
import math
import socket

import pytest
from hydra import compose, initialize_config_dir

from deconv_torch import datasets
from deconv_torch.experiments import toy_gradients
from deconv_torch.experiments.configuration import CONFIGS, checked
from deconv_torch.experiments.runner import launch


def configured(*overrides):
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        return checked(compose("config", list(overrides)), ())


@pytest.mark.parametrize("name", sorted(path.stem for path in (CONFIGS / "experiment").glob("*.yaml")))
def test_every_shipped_config_fits_its_schema(name):
    assert configured(f"experiment={name}").experiment == name


def test_photographs_load_without_a_network(monkeypatch):
    monkeypatch.delattr(socket, "socket")
    for path in datasets.image_files():
        image = datasets.load(path, colour=True, size=256)
        assert image.shape == (3, 256, 256) and 0 <= image.min() < image.max() <= 1


def test_all_six_estimators_find_the_toy_gradient():
    config = configured("experiment=toy_gradients", "back_iterations=[200]", "weight=1.5", "observed=1.2")
    metrics = toy_gradients.run(config, None).metrics

    def solution(theta, barrier):  # the positive root of (1 + λϑ²) x² − λϑb x − μ
        a, b = 1 + 1.5 * theta**2, 1.5 * theta * 1.2
        return (b + math.sqrt(b * b + 4 * a * barrier)) / (2 * a)

    def slope(theta, barrier=0.0):
        before, after = ((solution(t, barrier) - solution(0.7, 0)) ** 2 / 2 for t in (theta, theta + 1e-8))
        return (after - before) / 1e-8

    assert len(metrics["gradient"]) == 6
    assert metrics["analytic_gradient"] == pytest.approx(slope(0.3), rel=1e-6)
    assert slope(0.3, config.barrier) == pytest.approx(slope(0.3), rel=0.05)
    for name, (gradient,) in metrics["gradient"].items():
        barrier = config.barrier if name == "Smoothed-impl" else 0.0
        assert gradient == pytest.approx(slope(0.3, barrier), rel=1e-6), name
        assert slope(0.0) - 1e-6 <= metrics["gradient_at_zero"][name][0] <= 0, name


@pytest.mark.slow
@pytest.mark.parametrize(
    "choice", ["optimizer=adam", "optimizer=ipiano gradient=implicit smoothing=0.02 iterations=80"]
)
def test_the_learned_weight_is_as_good_as_a_grid_search(tmp_path, choice):
    small = "experiment=learn_weight data.count=1 data.size=64 psf_size=9 steps=14"
    launch([*small.split(), *choice.split(), f"output_dir={tmp_path}"])
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert metrics["learned"]["psnr"] > metrics["grid_search"]["psnr"] - 0.1
    assert metrics["learned"]["psnr"] > metrics["history"]["psnr"][0] + 1
