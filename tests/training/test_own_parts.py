import os
import re
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import yaml
from safetensors.torch import load_file

import deconv_torch as dt
from deconv_torch.cli import main
from deconv_torch.experiments import figures
from deconv_torch.training.degradation import Blur, Noise
from deconv_torch.training.own_data import OwnExamples
from deconv_torch.training.simulator import Simulator
from tests.runs import interrupt, refusal, run

TINY = (
    "experiment=train_prior blur.sizes=[3,5] optimizer=adam optimizer.lr=0.1 trainer.steps=2 "
    "trainer.warmup=0 trainer.examples=2 trainer.tensorboard=false"
)
OWN = "model._target_=mine.Gain data._target_=mine.Halved"
FLAGS = "--allow-target mine.Gain --allow-target mine.Halved"


@pytest.fixture(autouse=True)
def _in_a_project_and_without_drawing(tmp_path, monkeypatch):
    shutil.copy(Path(__file__).with_name("parts.py"), tmp_path / "mine.py")
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("DECONV_TRACEBACK", raising=False)
    monkeypatch.setattr(figures, "save", lambda *_, **__: None)
    yield
    sys.modules.pop("mine", None)


def allowing(options):
    targets = [word.partition("=")[2] for word in options.split() if "_target_=" in word]
    return " ".join([TINY, options, *(f"--allow-target {target}" for target in targets)])


def train(options, folder="run"):
    return run(allowing(options), folder)


def gain(folder="run"):
    return load_file(f"{folder}/model.safetensors")["gain"].item()


@pytest.mark.parametrize(
    ("options", "best"),
    [
        ("", 2),
        ("loss._target_=torch.nn.MSELoss", 2),
        ("loss._target_=torch.nn.functional.l1_loss", 2),
        ("+loss._target_=mine.towards +loss.factor=0.25", 0.25),
        ("model._target_=mine.Told +data.form=dict", 2),
    ],
)
def test_training_finds_the_known_minimum(options, best):
    train(f"{OWN} {options} trainer.steps=30 trainer.interval=30")
    assert gain() == pytest.approx(best, abs=0.05)


def test_the_log_holds_an_own_loss_as_it_is():
    options = "loss._target_=mine.towards +loss.factor=3 trainer.steps=1 trainer.batch=8"
    three, five = (train(f"{OWN} {options} loss.factor={f}", f)["history"][1]["loss"] for f in "35")
    assert five == pytest.approx(three * (5 - 1) ** 2 / (3 - 1) ** 2)


@pytest.mark.parametrize(
    "options",
    [
        "model=tv solver.iterations=2 data._target_=mine.Halved +data.form=sharp",
        "model._target_=deconv_torch.nn.TVDeconvolution +model.iterations=2 data.size=24",
        "model._target_=mine.Enlarge data._target_=mine.Halved +data.form=small",
        f"{OWN} +data.length=1 validation._target_=mine.Halved",
    ],
)
def test_own_and_shipped_parts_mix(options):
    metrics = train(options)
    assert metrics["trained"]["psnr"] != metrics["untrained"]["psnr"]
    assert metrics["trained"]["psnr"] == pytest.approx(metrics["history"][-1]["validation_psnr"])


def test_a_run_with_random_parts_resumes_to_the_same_weights():
    options = f"{OWN} model._target_=mine.Noisy trainer.steps=4 trainer.interval=2"
    interrupt(allowing(options), after=2)
    assert train(f"{options} resume=true") == train(options, "whole")
    resumed, whole = (load_file(f"{name}/model.safetensors") for name in ("run", "whole"))
    torch.testing.assert_close(resumed, whole, rtol=0, atol=0)
    assert resumed["layers.1.num_batches_tracked"] == 4  # validation left the statistics alone


def test_a_dropped_part_stops_a_resume_and_no_file_names_code_to_run():
    train(f"{OWN} loss._target_=torch.nn.MSELoss")
    assert re.search(r"loss\._target_=torch\.nn\.MSELoss, not None", refusal(allowing(f"{OWN} resume=true")))
    with pytest.raises(ValueError, match=r"mine\.Gain.*load_state_dict"):
        dt.load_model("run")


def test_an_epoch_takes_each_item_once_and_no_held_out_one():
    items = [(torch.full((8, 8), float(index)),) * 2 for index in range(10)]
    simulator = Simulator(Blur({"shake": 1}, [3, 3], None, 0), Noise("gaussian", [0.1, 0.1], 0), None)
    examples = OwnExamples(items, None, simulator, 0, batch_size=4, count=2)
    seen = torch.cat([examples.batch(step, range(4)).sharp[:, 0, 0, 0] for step in range(4)]).tolist()
    held_out = [example.sharp.max().item() for example in examples.validation(2)]
    assert sorted(seen[:8] + held_out) == sorted(seen[8:] + held_out) == list(range(10))
    assert seen[:8] != seen[8:]
    assert examples.batch(1, [1, 3]).sharp[:, 0, 0, 0].tolist() == seen[5:8:2]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("model._target_=absent.Net", "No module named 'absent'; put it in the working directory"),
        ("model._target_=mine.Absent", "mine has no 'Absent'"),
        ("model._target_=mine.Halved", "must build a torch.nn.Module"),
        ("model._target_=torch.nn.Identity", "no parameter"),
        ("+model.depth=3", "depth"),
        ("+model.fault=shape", r"shape \(1, 1, 16, 15\)"),
        ("+model.fault=dict", "got dict"),
        ("+model.fault=psf", "second result must be a PSF"),
        ("+model.fault=detached", "does not depend on the model's parameters"),
        ("model._target_=mine.Told", "asks for 'offset'"),
        ("gradient=implicit", "gradient keys do not reach"),
        ("data._target_=mine.Gain", "__len__ and __getitem__"),
        ("+data.length=0", "no items"),
        ("+data.length=1", "validation._target_"),
        ("+data.form=labelled", "item 4 of data: 'sharp' must be a floating-point image"),
        ("+data.form=bytes", "torch.uint8"),
        ("+data.form=last", "channels first"),
        ("+data.form=keys", "got the keys"),
        ("+data.form=ragged", "must be alike"),
        ("+data.form=broken", "'blurred' holds values that are not finite"),
        ("+model.start=nan", "untrained model's result"),
        ("+data.form=sharp blur.sizes=[5,17]", "larger than the PSFs"),
        ("loss._target_=mine.unreduced", "one number"),
        ("loss._target_=mine.towards", "asks for 'factor'"),
        ("loss=own", "give loss._target_="),
    ],
)
def test_a_broken_contract_is_named(options, cause):
    assert re.search(cause, refusal(allowing(f"{OWN} {options}")))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("model=tv data._target_=mine.Halved", "needs a PSF"),
        ("model=tv +model._target_=mine.Gain", "choose model=own"),
        ("validation._target_=mine.Halved", "data.held_out"),
        ("+data.rot=1", "unknown key 'data.rot'"),
        ("data.size=big", "data.size"),
    ],
)
def test_parts_that_do_not_fit_are_named(options, cause):
    assert re.search(cause, refusal(allowing(options)))


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)


@pytest.fixture
def command():
    """A command that takes its experiment, and choices of a model, from the folder ``conf``."""
    write("conf/train_prior/model/low.yaml", "# @package model\n_target_: mine.Gain\nstart: 0.5")
    write("conf/train_prior/model/high.yaml", "# @package model\n_target_: mine.Gain\nstart: 5.0")
    defaults = "[train_prior, override /train_prior/model: low, override /train_prior/data: own, _self_]"
    values = "data: {_target_: mine.Halved}\ntrainer: {steps: 1, examples: 1, tensorboard: false}"
    write("conf/experiment/ours.yaml", f"# @package _global_\ndefaults: {defaults}\n{values}")
    return "run -q --config-dir conf experiment=ours"


def test_own_configs_run_sweep_and_run_again(command, capsys):
    assert main(f"{command} output_dir=s model=low,high -m".split()) == 1
    assert "--allow-target mine." in capsys.readouterr().err and "mine" not in sys.modules
    path = list(sys.path)
    assert main(f"{command} {FLAGS} output_dir=s model=low,high -m".split()) == 0
    assert [gain("s/0"), gain("s/1")] == pytest.approx([0.5, 5], abs=0.01)
    assert main(f"run --config s/1/config.yaml {FLAGS} output_dir=again".split()) == 0
    assert gain("again") == gain("s/1") and sys.path == path


def test_cfg_prints_what_would_run_and_builds_nothing(command, capsys):
    assert main(f"{command} model=high seed=3 output_dir=run --cfg job".split()) == 0
    write("printed.yaml", text := capsys.readouterr().out)
    config = yaml.safe_load(text)
    assert (config["model"], config["seed"]) == ({"_target_": "mine.Gain", "start": 5.0}, 3)
    assert "hydra" not in config and "mine" not in sys.modules and not Path("run").exists()

    assert main(["run", "--config", "printed.yaml", "seed=1,2", "-m", "--cfg", "job"]) == 0
    jobs = list(yaml.safe_load_all(capsys.readouterr().out))
    assert jobs == [config | {"seed": seed, "output_dir": ""} for seed in (1, 2)]
    assert main(f"{command} --cfg hydra".split()) == 0
    assert list(yaml.safe_load(capsys.readouterr().out)) == ["hydra"]
    assert main(f"run --config printed.yaml {FLAGS} output_dir=run".split()) == 0


@pytest.mark.parametrize(
    ("file", "options", "cause"),
    [
        (None, "--config-dir gone", "gone: no such folder"),
        (None, "--cfg jobs", "job"),
        ("train_prior/model/tv.yaml", "", "would hide it"),
        ("experiment/ours.yaml", "", "@package _global_"),
    ],
)
def test_a_bad_config_folder_is_one_line(command, capsys, file, options, cause):
    if file:
        write(f"conf/{file}", "seed: 1")
    assert main(f"{command} {options}".split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


@pytest.mark.slow
def test_a_launcher_finds_the_module_beside_the_configs(command):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    shutil.move("mine.py", "conf")
    arguments = f"{command} {FLAGS} output_dir=s -m hydra/launcher=submitit_local".split()
    subprocess.run([sys.executable, "-m", "deconv_torch", *arguments], check=True, timeout=300)
    assert gain("s/0") == pytest.approx(0.5, abs=0.01)


@pytest.mark.slow
def test_two_processes_equal_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    torchrun = f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}"
    options = f"{OWN} trainer.steps=4 trainer.clip=null"
    arguments = f"{torchrun} -m deconv_torch run {TINY} {options} {FLAGS} output_dir=two".split()
    loopback = {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    subprocess.run([sys.executable, *arguments], check=True, timeout=300, env=os.environ | loopback)
    train(options, "one")
    assert gain("two") == pytest.approx(gain("one"), rel=1e-5)
