import pytest

from deconv_torch.experiments.runner import launch
from deconv_torch.learned.files import SHIPPED, read_record
from tests.learned import score


@pytest.mark.slow
def test_set12_reaches_31_2_db(data_root):
    assert score.scores(score.set12(data_root), method="learned")[0].mean() >= 31.2


@pytest.mark.slow
def test_the_shipped_config_builds_the_shipped_model(tmp_path):
    small = "data.root=null data.held_out=1 data.size=40 trainer.steps=1 trainer.examples=1"
    launch([*small.split(), f"output_dir={tmp_path}"], saved=SHIPPED / "config.yaml")
    assert read_record(tmp_path / "model.json") == read_record(SHIPPED / "model.json")
