import numpy as np
import pytest
import torch
from scipy import signal

from deconv_torch.experiments import lens, phase_diversity
from tests.runs import refusal, run


def metrics_of(folder, name, overrides):
    metrics = run(f"experiment={name} {overrides}", folder)
    assert (folder / f"{name}.png").exists()
    return metrics


def test_crops_agree_only_under_the_true_aberration():
    truth = torch.tensor([[0.2, -0.3, 0.1, 0.3]])
    pair, scene = phase_diversity.psf_pair(truth, 1.0, 15), np.random.default_rng(0).random((48, 48))
    images = torch.tensor(np.stack([signal.convolve(scene, kernel, "valid") for kernel in pair[0]]))[None]
    right, wrong = (
        phase_diversity.disagreement(images.float(), phase_diversity.psf_pair(x, 1.0, 15))
        for x in (truth, truth * torch.tensor([-1, -1, -1, 1]))  # these give the same focused PSF
    )
    assert right < 1e-4 * wrong


def test_spill_measures_where_a_tilt_sends_the_light():
    tilt = torch.tensor([0, 9 * np.pi / 4])
    assert int(lens.through_focus(tilt, torch.zeros(1), 21)[0, 10].argmax()) == 10 + 9
    assert lens.spill(tilt, 21) == pytest.approx(9 - 21 / 3, abs=0.05)


def test_phase_diversity_finds_the_aberration(tmp_path):
    small = "data.count=1 data.size=96 psf_size=21 modes=8 aberration=0.5 diversity=1.0 steps=15"
    metrics = metrics_of(tmp_path, "phase_diversity", small)
    assert metrics["wavefront_error"]["worst"] < 0.1
    assert metrics["psnr"]["recovered"] > metrics["psnr"]["no_aberration"] + 1


def test_a_mask_improves_the_worst_depth_of_an_unseen_image(tmp_path):
    small = "data.count=2 data.size=64 held_out=1 psf_size=21 patch=40 depths=3 defocus=1.2 modes=11"
    metrics = metrics_of(tmp_path, "depth_of_field", f"{small} steps=30 lr=0.15 iterations=10")
    assert metrics["cubic"]["worst_psnr"] > metrics["clear"]["worst_psnr"] + 0.5
    # So few steps are too few for the free mask to win, but it has left its start and evened out the depths.
    spread = {name: scores["best_psnr"] - scores["worst_psnr"] for name, scores in metrics.items()}
    assert spread["learned"] < 0.75 * spread["clear"]


@pytest.mark.slow
def test_the_learned_mask_beats_a_clear_pupil(tmp_path):
    metrics = metrics_of(tmp_path, "depth_of_field", "")
    assert metrics["learned"]["psnr"] > metrics["clear"]["psnr"] + 1.5
    assert metrics["learned"]["worst_psnr"] > metrics["clear"]["worst_psnr"] + 2


@pytest.mark.parametrize(
    ("name", "override", "cause"),
    [
        ("phase_diversity", "diversity=0", "diversity must not be 0"),
        ("phase_diversity", "data.size=64", "data.size must be at least"),
        ("depth_of_field", "held_out=6", "leaves none"),
    ],
)
def test_settings_that_cannot_work_are_named(tmp_path, name, override, cause):
    assert cause in refusal(f"experiment={name} {override}", tmp_path)
