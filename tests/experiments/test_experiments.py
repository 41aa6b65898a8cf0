import math
import socket
from pathlib import Path

import pytest

from deconv_torch import datasets
from tests.runs import assert_valid, printed_config, run

NAMES = sorted(path.stem for path in (Path(__file__).parents[2] / "configs" / "experiment").glob("*.yaml"))


@pytest.mark.parametrize("name", NAMES)
def test_every_shipped_config_fits_its_schema(name, tmp_path):
    assert_valid(f"experiment={name}", tmp_path)


def test_photographs_load_without_a_network(monkeypatch):
    monkeypatch.delattr(socket, "socket")
    for path in datasets.image_files():
        image = datasets.load(path, colour=True, size=256)
        assert image.shape == (3, 256, 256) and 0 <= image.min() < image.max() <= 1


def test_all_six_estimators_find_the_toy_gradient(tmp_path):
    arguments = "experiment=toy_gradients back_iterations=[200] weight=1.5 observed=1.2"
    metrics, smoothing = run(arguments, tmp_path), printed_config(arguments)["barrier"]

    def solution(theta, barrier):  # the positive root of (1 + λϑ²) x² − λϑb x − μ
        a, b = 1 + 1.5 * theta**2, 1.5 * theta * 1.2
        return (b + math.sqrt(b * b + 4 * a * barrier)) / (2 * a)

    def slope(theta, barrier=0.0):
        before, after = ((solution(t, barrier) - solution(0.7, 0)) ** 2 / 2 for t in (theta, theta + 1e-8))
        return (after - before) / 1e-8

    assert len(metrics["gradient"]) == 6
    assert metrics["analytic_gradient"] == pytest.approx(slope(0.3), rel=1e-6)
    assert slope(0.3, smoothing) == pytest.approx(slope(0.3), rel=0.05)
    for name, (gradient,) in metrics["gradient"].items():
        barrier = smoothing if name == "Smoothed-impl" else 0.0
        assert gradient == pytest.approx(slope(0.3, barrier), rel=1e-6), name
        assert slope(0.0) - 1e-6 <= metrics["gradient_at_zero"][name][0] <= 0, name

    # Only the Euclidean steps lose their gradient: from ½, n steps of 0.1 ϑ stay in [0, 1] while |ϑ| < 5 / n.
    expected = dict.fromkeys(metrics["share_with_a_gradient"], 1.0)
    expected |= {"Euclidean, 10 steps": 0.5, "Euclidean, 50 steps": 0.1}
    assert metrics["share_with_a_gradient"] == pytest.approx(expected, abs=0.01)
    assert metrics["distance_from_the_corners"] < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    "choice", ["optimizer=adam", "optimizer=ipiano gradient=implicit smoothing=0.02 iterations=80"]
)
def test_the_learned_weight_is_as_good_as_a_grid_search(tmp_path, choice):
    small = "experiment=learn_weight data.count=1 data.size=64 psf_size=9 steps=14"
    metrics = run(f"{small} {choice}", tmp_path)
    assert metrics["learned"]["psnr"] > metrics["grid_search"]["psnr"] - 0.1
    assert metrics["learned"]["psnr"] > metrics["history"]["psnr"][0] + 1
