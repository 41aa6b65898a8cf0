import re

import numpy as np
import pytest
import torch
from scipy import optimize, signal

import deconv_torch as dt
from deconv_torch.core import BlindProblem, Observation
from deconv_torch.experiments.baselines.bid_admm import RootOfEdges, bid_admm
from deconv_torch.experiments.baselines.log_prior import LogPrior
from deconv_torch.experiments.varpro import stopping_step
from tests.runs import assert_valid, printed_config, refusal, run
from tests.scenes import relative_error

NAMES = ("calibration", "multiframe", "prida", "segmentation", "semiblind", "toy_gradients", "varpro")


class TestPresets:
    @pytest.mark.parametrize("name", NAMES)
    def test_each_fits_its_schema(self, name, monkeypatch, tmp_path):
        monkeypatch.setenv("DECONV_DATA", "sets")
        assert_valid(f"experiment={name} preset=paper", tmp_path)

    def test_one_beats_the_default_and_yields_to_the_command(self):
        config = printed_config("experiment=multiframe trials=3 preset=paper data.root=x")
        assert (config["methods"], config["trials"], config["psf_size"]) == (["variance"], 3, 19)

    def test_one_asks_for_its_data(self, monkeypatch, tmp_path):
        monkeypatch.delenv("DECONV_DATA", raising=False)
        assert re.search(r"data\.root.*DECONV_DATA", refusal("experiment=varpro preset=paper", tmp_path))

    @pytest.mark.slow
    @pytest.mark.parametrize(
        ("overrides", "figures"),
        [
            ("calibration data.size=48 published.iterations=2 published.balances=[0.05] ~cases.grain", 3),
            ("multiframe data.size=32 frames=[2] trials=2 psf_size=9 iterations=2", 1),
            (
                "prida data.count=1 data.size=64 iterations=2 parts=[table,convergence,colour] lai.root=null",
                3,
            ),
            ("semiblind data.size=48 iterations=2 rounds=2", 1),
            ("varpro data.size=32 steps=2 iterations=5 fine_iterations=5 points=3", 5),
        ],
    )
    def test_each_runs_at_a_small_size(self, tmp_path, overrides, figures):
        assert run(f"experiment={overrides} preset=paper data.root=null", tmp_path, may_warn=True)
        assert len(list(tmp_path.glob("*.png"))) == figures


class TestBaselines:
    @pytest.fixture
    def blocks(self):
        sharp = torch.kron(torch.rand(1, 1, 4, 4), torch.ones(8, 8))
        psf = dt.psf.gaussian(1.0, size=5)[None, None]
        return sharp, psf, dt.blur(sharp, psf, boundary="circular")

    def test_half_thresholding_agrees_with_a_search(self):
        z, lengths = torch.randn(1, 4, 1, 50, dtype=torch.float64), torch.linspace(0, 6, 60001)[:, None]
        (found,) = RootOfEdges(2.0, z).prox((z,), z.new_tensor(0.7))
        size = z.norm(dim=1).flatten()
        best = lengths[(1.4 * lengths.sqrt() + (lengths - size).square() / 2).argmin(0), 0]
        assert 0 < best.count_nonzero() < 50
        torch.testing.assert_close(found, z * best / size, rtol=0, atol=1e-3)

    def test_bid_admm_finds_the_blur_of_blocks(self, blocks):
        sharp, psf, blurred = blocks
        *_, (image, found) = bid_admm(blurred, 5, boundary="circular", rounds=40)
        assert relative_error(found, psf) < 0.2
        assert relative_error(image, sharp) < relative_error(blurred, sharp) / 2

    def test_the_log_prior_ends_where_its_energy_is_stationary(self, blocks):
        _, psf, blurred = (x.double() for x in blocks)
        observation = Observation(blurred, psf, boundary="circular")
        problem = BlindProblem(observation, observation.total_variation(1e-3, smoothing=1e-3))
        solver = LogPrior(share=1.0, floor=0.5, penalty=30.0, psf_step=0.0)
        x = solver(problem, iterations=400).x
        # Flat parts have no gradient, so look along x itself, which keeps them flat.
        slopes = torch.stack([x.roll(-1, axis) - x for axis in (2, 3)]).norm(dim=0)
        predicted = dt.blur(x, psf, boundary="circular")
        prior = 1e-3 * (slopes / (slopes.square() + 0.25).sqrt()).sum()
        assert float(((blurred - predicted) * predicted).sum()) == pytest.approx(float(prior), rel=0.02)


def test_the_stopping_rule_takes_no_rise_for_a_plateau():
    assert stopping_step([10.0, 5.0, 8.0, 8.1, 8.1], 0.05) == 3
    assert stopping_step([10.0, 5.0, 8.0], 0.05) is None


def test_a_wider_gaussian_never_fits_better_without_regularisation():
    """Why the minimum of Figure 5.8 cannot stay at the true width as the weight falls."""

    def blur(sigma):
        kernel = signal.windows.gaussian(49, sigma)
        return np.stack([np.roll(kernel / kernel.sum(), shift) for shift in range(49)])

    generator = np.random.default_rng(0)
    observed = blur(2.0) @ (generator.random(49) > 0.8) + 0.01 * generator.standard_normal(49)
    residuals = [optimize.nnls(blur(sigma), observed, maxiter=5000)[1] for sigma in np.arange(1, 3.1, 0.25)]
    assert (np.diff(residuals) > 0).all()
