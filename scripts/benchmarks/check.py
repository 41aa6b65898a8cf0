"""Fitting the check of the answer, and scoring it on captures that it was not fitted to."""

from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

import deconv_torch as dt
from deconv_torch.restorers import harm as check
from deconv_torch.training.camera import Camera
from deconv_torch.training.degradation import Blur, Noise
from deconv_torch.training.screening import Pictures
from deconv_torch.training.sensor import mistaken
from deconv_torch.training.simulator import Simulator

from .quality.inputs import data
from .timing import Bench

COUNT, SIDE = 480, 176
BLUR = Blur({"shake": 0.3, "gaussian": 0.2, "disc": 0.1, "motion": 0.1, "hand": 0.3}, [7, 31], None, 0.2)
CAMERA = Camera(share=0.6, photons=[200, 20000], lights=[0.25, 0.25 / 3], jpeg=0.6, masked=0.0)
SIMULATOR = Simulator(BLUR, Noise("gaussian", [0.002, 0.04], 0.0), CAMERA)


@torch.no_grad()
def trial(scene: Tensor, wrong: bool, random: np.random.Generator) -> tuple[Tensor, Tensor]:
    """The signs of one restoration, and the gains in dB of the full result and of the mild one."""
    told = BLUR.draw(BLUR.draw_size(random), random)
    true = mistaken(told, random) if wrong else BLUR.perturbed(told, random)
    shot = SIMULATOR.capture(scene, true, random, assumed=told, exact=False)
    found = []

    def record(*arguments):
        found.append(check.signs(*arguments))
        return torch.zeros_like(arguments[-1])

    with patch("deconv_torch.restorers.learned.chance_of_harm", record):
        result = dt.deconvolve(shot.blurred, told, method="learned", compile=False).image
    images = torch.cat([shot.blurred, result, torch.lerp(shot.blurred, result, check.TUNING.mild)])
    scores = dt.metrics.psnr(images, shot.sharp.expand_as(images))
    return torch.cat(found)[0], scores[1:] - scores[0]


def fit_and_score(bench: Bench) -> None:
    """Half of the PSFs are wrong. The first two thirds of the scenes fit the model, and the rest score it."""
    benchmark = ["gb82_flowers", "gb82_house", "gb82_nyc"]
    scenes = Pictures(str(data(".")), ["open_photos"], benchmark, 0.1).parts(SIDE, colour=True)
    wrong, trials = torch.arange(COUNT) % 2 == 1, []
    for i in range(COUNT):
        scene = scenes[i * len(scenes) // COUNT]
        scene = scene if i // 2 % 3 == 0 else scene.mean(0, keepdim=True)
        trials.append(trial(scene, bool(wrong[i]), np.random.default_rng([4, i])))
    signs, gains = map(torch.stack, zip(*trials, strict=True))
    fitted, harmed = torch.arange(COUNT) < 2 * COUNT // 3, gains[:, 0] < 0

    line = torch.nn.Linear(signs.shape[1], 1)
    optimizer = torch.optim.LBFGS(line.parameters(), max_iter=200, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        value = binary_cross_entropy_with_logits(line(signs[fitted])[:, 0], harmed[fitted].float())
        (value := value + 1e-3 * line.weight.square().sum()).backward()
        return value

    optimizer.step(loss)
    print(
        f"  a new fit: bias {line.bias.item():.2f}, weights {np.round(line.weight[0].tolist(), 2).tolist()}"
    )
    odds = signs @ torch.tensor(check.TUNING.weights) + check.TUNING.bias
    alarm = odds.sigmoid() > check.TUNING.alarm
    kept = gains[:, 1].where(alarm, gains[:, 0])
    for name, kind in {
        "right PSF": ~wrong,
        "wrong PSF": wrong,
        "harmed": harmed,
        "by 3 dB": gains[:, 0] < -3,
    }.items():
        at = kind & ~fitted
        print(
            f"  {name:10} {alarm[at].sum()} of {at.sum()} warned of; mean gain {gains[at, 0].mean():+.2f} dB "
            f"without the check, {kept[at].mean():+.2f} with it"
        )
