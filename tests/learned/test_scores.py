import json

import numpy as np
import pytest

from deconv_torch.cli import main
from deconv_torch.learned.files import SHIPPED
from scripts.benchmarks.quality import known_psf


@pytest.mark.slow
def test_set12_keeps_its_31_3_db(data_root):
    scores = [score for score in known_psf.set12() if score.figure == "default"]
    assert not any(score.warned for score in scores)
    assert np.mean([score.value for score in scores]) >= 31.3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["grey", "colour"])
def test_the_shipped_config_builds_the_shipped_model(name, tmp_path):
    data = "data.root=null data.exclude=null data.held_out=3 data.size=40"
    small = f"{data} trainer.steps=1 trainer.examples=1 output_dir={tmp_path}"
    assert main(["run", "--config", str(SHIPPED / name / "config.yaml"), *small.split()]) == 0
    built, shipped = (json.loads((run / "model.json").read_text()) for run in (tmp_path, SHIPPED / name))
    assert built == shipped
