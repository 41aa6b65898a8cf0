import pytest
from safetensors.torch import load_file

import deconv_torch as dt
from tests.runs import run

TINY = (
    "experiment=train_blind data.size=40 blur.sizes=[5,7] model.psf_size=7 model.iterations=3 "
    "model.restoring_iterations=4 trainer.warmup=0 trainer.tensorboard=false"
)


def test_training_reaches_every_setting_of_the_layer(tmp_path):
    run(f"{TINY} trainer.steps=1 trainer.examples=1", tmp_path)
    layer, trained = dt.nn.BlindDeconvolution(7, iterations=3), load_file(tmp_path / "model.safetensors")
    assert [name for name, start in layer.named_parameters() if trained[name].equal(start)] == []
    layer.load_state_dict(trained)


@pytest.mark.slow
def test_the_trained_layer_beats_its_untrained_self(tmp_path):
    metrics = run(f"{TINY} trainer.steps=20 trainer.examples=8 optimizer.lr=0.15", tmp_path)
    assert metrics["trained"]["psnr"] > metrics["untrained"]["psnr"] + 0.2
