import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml

from deconv_torch import io
from deconv_torch.experiments import figures

TINY = "run experiment=learn_weight data.count=1 data.size=24 psf_size=5 iterations=2 steps=1 grid.count=2"


@pytest.fixture(autouse=True)
def _undrawn(monkeypatch):
    monkeypatch.setattr(figures.Figure, "savefig", lambda *_, **__: None)


def names(folder="."):
    return sorted(path.name for path in Path(folder).iterdir())


def metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


def test_a_saved_config_runs_again_to_the_same_numbers(deconv):
    odd = "a b,c=1 (é)#李 ${x}"
    Path(f"{odd} data").mkdir()
    io.write(f"{odd} data/a.png", np.random.default_rng(0).integers(0, 255, (30, 30), dtype=np.uint8))
    done = deconv([*TINY.split(), "optimizer=ipiano", "seed=3", f"output_dir={odd}", f"data.root={odd} data"])
    assert done.status == 0, done.err
    assert names(odd) == ["config.yaml", "learn_weight.png", "metrics.json"]
    assert deconv(["run", "--config", f"{odd}/config.yaml", "output_dir=again"]).status == 0
    assert metrics("again") == metrics(odd)
    assert names() == [odd, f"{odd} data", "again"]


def test_runs_do_not_collide(deconv):
    assert deconv(TINY).status == deconv(TINY).status == 0
    first, _ = names("outputs")
    before = metrics(f"outputs/{first}")
    assert "--overwrite" in deconv(f"{TINY} seed=1 output_dir=outputs/{first}").err
    assert metrics(f"outputs/{first}") == before
    assert deconv(f"{TINY} seed=1 output_dir=outputs/{first} --overwrite").status == 0
    assert metrics(f"outputs/{first}") != before


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("run", "learn_weight"),
        ("run experiment=lern", "lern"),
        (f"{TINY} stepz=1", "unknown key 'stepz'"),
        (f"{TINY} +data.rot=1", "unknown key 'data.rot'"),
        (f"{TINY} stepz=1,2 -m", "unknown key 'stepz'"),
        (f"{TINY} seed=many", "seed"),
        (f"{TINY} a(", "cannot read the override 'a('"),
        (f"{TINY} seed=1,2", "-m"),
        (f"{TINY} +optimizer.rate=1", "rate"),
        (f"{TINY} data.root=gone", "gone"),
        (f"{TINY} gradient=exact", "gradient must be one of"),
        (f"{TINY} optimizer._target_=torch.optim.AdamW", "--allow-target torch.optim.AdamW"),
        (f"{TINY} +optimizer.eps={{_target_:builtins.float}}", "optimizer.eps._target_"),
        (f"{TINY} optimizer._target_=torch.optim.Adam,torch.optim.AdamW -m", "AdamW"),
        (f"{TINY} hydra.launcher._target_=builtins.dict -m", "hydra.launcher._target_"),
        (f"{TINY} hydra/launcher=submitit_absent -m", "pip install hydra-submitit-launcher"),
        (f"{TINY} +hydra.callbacks.a._target_=builtins.dict -m", "hydra.callbacks.a._target_"),
    ],
)
def test_a_bad_config_is_one_line_and_no_file(deconv, arguments, cause):
    done = deconv(f"{arguments} output_dir=out")
    assert done.status == 1 and len(done.lines) == 1 and cause in done.err
    assert names() == []


def test_a_flag_allows_a_target(deconv):
    assert deconv(f"{TINY} optimizer._target_=torch.optim.AdamW --allow-target torch.optim.AdamW").status == 0


def test_a_saved_config_is_checked(deconv):
    deconv(f"{TINY} output_dir=first")
    saved = yaml.safe_load(Path("first/config.yaml").read_text())
    for change, cause in [
        ({"format_version": 2}, "format_version"),
        ({"stepz": 2}, "stepz"),
        ({"hydra": {}}, "hydra"),
        ({"optimizer": {"_target_": "builtins.dict"}}, "--allow-target"),
    ]:
        Path("edited.yaml").write_text(yaml.safe_dump(saved | change))
        done = deconv("run --config edited.yaml")
        assert done.status == 1 and len(done.lines) == 1 and cause in done.err


@pytest.mark.slow
def test_a_sweep_names_its_failed_job_and_runs_the_rest(deconv):
    done = deconv(f"{TINY} weight=-1,0.01 output_dir=sweep -m")
    assert done.status == 1 and len(done.lines) == 1 and "weight=-1" in done.err
    assert metrics("sweep/1")["history"]["weight"][0] == pytest.approx(0.01)
    assert names() == ["sweep"]


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_launchers(tmp_path, launcher):
    pytest.importorskip(f"hydra_plugins.hydra_{launcher.partition('_')[0]}_launcher")
    arguments = f"{TINY} seed=4 output_dir=sweep -m hydra/launcher={launcher}".split()
    subprocess.run([sys.executable, "-m", "deconv_torch", *arguments], cwd=tmp_path, check=True)
    assert names(tmp_path / "sweep/0") == ["config.yaml", "learn_weight.png", "metrics.json"]
    assert names(tmp_path) == ["sweep"]
    assert "\n0,,done," in (tmp_path / "sweep/sweep.csv").read_text()


TRAINING = (
    "run experiment=train_prior data.size=48 solver.iterations=2 trainer.steps=1 trainer.interval=1 "
    "trainer.examples=1 trainer.warmup=1 trainer.tensorboard=false output_dir=run -q"
)


def files():
    return {path.name: path.read_bytes() for path in Path("run").glob("[!.]*")}


@pytest.mark.parametrize("again", ["model=filter_bank --overwrite", "model=tv trainer.steps=2 resume=true"])
def test_at_no_moment_does_a_folder_mix_two_runs(deconv, monkeypatch, again):
    assert deconv(f"{TRAINING} model=tv").status == 0
    old, moments = files(), []

    def watched(change):
        return lambda *arguments, **options: (change(*arguments, **options), moments.append(files()))[0]

    for name in "replace", "unlink":  # a kill may come after any of these
        monkeypatch.setattr(Path, name, watched(getattr(Path, name)))
    assert deconv(f"{TRAINING} {again}").status == 0
    assert moments[-1]["config.yaml"] != old["config.yaml"]
    kept = ["metrics.json", *(["model.json", "model.safetensors"] if "overwrite" in again else [])]
    for moment in moments:
        is_old = moment["config.yaml"] == old["config.yaml"]
        assert all((moment[name] == old[name]) == is_old for name in kept if name in moment)
        assert not is_old or moment.get("model.safetensors") in (None, old["model.safetensors"])


@pytest.mark.parametrize("fault", ["data.root=gone", "optimizer=adam optimizer.lr=1e30"])
def test_a_run_that_fails_before_it_has_weights_loses_nothing(deconv, fault):
    assert deconv(f"{TRAINING} model=tv").status == 0
    before = files()
    assert deconv(f"{TRAINING} model=filter_bank {fault} --overwrite").status == 1
    assert files() == before
