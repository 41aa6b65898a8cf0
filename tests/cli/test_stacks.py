import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import deconv_torch as dt
from tests.scenes import capture, photograph, psnr, relative_error

PSF = dt.psf.gaussian(1.1, size=7).numpy()


def picture(image):
    return Image.fromarray((255 * image).round().clip(0, 255).astype("uint8"))


@pytest.mark.slow
def test_calibrate_saves_the_psf(deconv):
    blurred, sharp = capture(photograph(size=64), PSF)
    picture(blurred).save("blurred.png")
    np.save("sharp.npy", sharp)
    command = "calibrate blurred.png --reference sharp.npy --psf-size 7 -o psf.tif"
    assert deconv(f"{command} --save-image restored.png").status == 0
    assert relative_error(dt.io.read("psf.tif").data, PSF) < 0.1
    assert psnr(dt.io.read("restored.png").data / 255, sharp) > psnr(blurred, sharp)
    assert "--overwrite" in deconv(command).err
    assert "is an input" in deconv(f"{command} --overwrite --save-image sharp.npy").err


@pytest.mark.parametrize("form", ["*.png", "a.gif", "a.npy"])
@pytest.mark.slow
def test_multiframe_takes_files_a_gif_or_a_stack(deconv, form):
    psfs = [dt.psf.gaussian(1.3, 0.7, angle, size=7) for angle in (0.0, 90.0)]
    frames, (sharp, _) = zip(
        *(capture(photograph(size=56), k, seed=i) for i, k in enumerate(psfs)), strict=True
    )
    first, second = map(picture, frames)
    first.save("1.png"), second.save("2.png"), first.save("a.gif", save_all=True, append_images=[second])
    np.save("a.npy", np.stack([first, second]))
    outcome = deconv(f"multiframe {form} --psf-size 7 -o x.tif --save-psf k.tif --save-frames f.tif")
    assert outcome.status == 0, outcome.err
    assert psnr(dt.io.read("x.tif").data / 255, sharp) > psnr(frames[0], sharp) + 1
    assert dt.io.read("k.tif").data.shape == (2, 7, 7) and dt.io.read("f.tif").axes[0] == "T"


def test_frames_of_different_sizes_are_named(deconv):
    picture(np.ones((20, 20))).save("1.png")
    picture(np.ones((20, 24))).save("2.png")
    outcome = deconv("multiframe 1.png 2.png -o out.png")
    assert outcome.status == 1 and "2.png" in outcome.err and not Path("out.png").exists()


@pytest.mark.parametrize(
    ("arguments", "advice"), [("1.png -o out.png", "deconv blind"), ("1.png 2.png -o out/", "name a file")]
)
def test_a_lone_frame_and_an_output_folder_get_advice(deconv, arguments, advice):
    for name in "1.png", "2.png":
        picture(np.ones((20, 20))).save(name)
    outcome = deconv(f"multiframe {arguments}")
    assert outcome.status == 1 and advice in outcome.err


@pytest.mark.slow
def test_both_experiments_run_without_data(deconv):
    assert (
        deconv(
            "run experiment=multiframe data.size=128 frames=[3] trials=1 methods=[likelihood] output_dir=m"
        ).status
        == 0
    )
    scores = json.loads(Path("m/metrics.json").read_text())["likelihood"]["3"]
    assert scores["fused_psnr"] > scores["frame_psnr"]
    assert (
        deconv(
            "run experiment=calibration data.size=96 published.methods=[] published.balances=[] output_dir=c"
        ).status
        == 0
    )
    assert json.loads(Path("c/metrics.json").read_text())["cameraman"]["default"]["psf_error"] < 0.4
