"""A call with an explicit method and settings gives the released numbers."""

import numpy as np
import pytest

from . import cases
from .cases import V0_1
from .parameters import in_each_release

pytestmark = pytest.mark.filterwarnings("ignore::deconv_torch.DeconvolutionWarning")

# These nest solves that run up to a tolerance, so rounding can move the step at which one stops.
LOOSE = (
    "calibration-projected-gradient",
    "calibration-single-level",
    "multiframe-variance",
    "parametric-gauss-newton",
    "parametric-implicit-filtering",
)


@in_each_release(lambda release: release.calls)
def test_a_call_gives_the_released_numbers(release, name, as_released):
    as_released(release, name, release.calls[name](), 2e-3 if name in LOOSE else 1e-4)


@pytest.mark.parametrize(
    ("solver", "build"), [("PRIDA", cases.blind_problem), ("CSeBA", cases.semiblind_problem)]
)
def test_problems_take_their_observation_as_seen(solver, build, as_released):
    as_released(V0_1, f"solver-{solver}", cases.solved(solver, lambda: build(seen=cases.observation())))


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("tv-anisotropic", "--method tv --weight 0.004 --norm anisotropic --iterations 12 --tolerance 0"),
        ("wiener-reflect", "--method wiener --weight 0.02 --boundary reflect --iterations 12 --tolerance 0"),
        ("lucy-plain", "--method richardson-lucy --no-accelerate --iterations 6"),
    ],
)
def test_the_command_gives_the_released_numbers(name, flags, tmp_path, as_released):
    image, psf, output = (tmp_path / f"{stem}.npy" for stem in ("image", "psf", "output"))
    np.save(image, cases.GREY.numpy())
    np.save(psf, cases.PSF.numpy())
    assert cases.deconv("restore", image, "--psf", psf, "-o", output, "-q", *flags.split()) == 0
    as_released(V0_1, name, np.load(output))
