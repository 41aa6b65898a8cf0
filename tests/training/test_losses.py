import math

import pytest
import torch

import deconv_torch as dt
from deconv_torch.problems.sensor import Sensor
from deconv_torch.training.batch import Batch
from deconv_torch.training.losses import log_error, score
from deconv_torch.training.restorer import Restored


def test_a_blind_result_may_trade_a_shift_between_its_image_and_its_psf():
    sharp = torch.nn.functional.pad(torch.rand(2, 3, 12, 16), (6, 6, 6, 6))
    psf = torch.nn.functional.pad(torch.rand(2, 1, 3, 3), (3, 3, 3, 3))
    batch = Batch(dt.blur(sharp, psf, boundary="zero"), sharp, psf, Sensor())
    moved = Restored(sharp.roll((-2, 1), (2, 3)), psf.roll((2, -1), (2, 3)))
    torch.testing.assert_close(dt.blur(*moved, boundary="zero"), batch.blurred)  # it explains the capture

    assert log_error(moved, batch).item() == pytest.approx(math.log(2e-4), abs=1e-4)
    assert score(moved, batch).min() > 100
    assert log_error(Restored(moved.image), batch) > -4 and score(Restored(moved.image), batch).max() < 20
