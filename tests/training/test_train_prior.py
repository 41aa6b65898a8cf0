import csv
import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.optim.optimizer import register_optimizer_step_pre_hook

import deconv_torch as dt
from deconv_torch.cli import main
from deconv_torch.experiments import figures, runner
from tests.runs import refusal, run
from tests.scenes import capture, photograph, psnr, relative_error

TINY = (
    "experiment=train_prior data.size=32 blur.sizes=[5,7] trainer.steps=4 trainer.interval=2 "
    "trainer.warmup=0 trainer.examples=2 trainer.tensorboard=false"
)
STAGES = "model.stages=2 model.width=4 optimizer.refresh=3"


@pytest.fixture(autouse=True)
def _in_an_empty_folder_and_without_drawing(tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    if "outputs" not in request.node.name:
        monkeypatch.setattr(figures, "save", lambda *_, **__: None)


def tiny(options):
    return f"{TINY} {options}"


def train(options, folder="run"):
    return run(tiny(options), folder)


def weights(folder):
    return torch.cat([p.flatten() for p in dt.load_model(folder).parameters()])


def table(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def test_outputs_are_complete_and_the_model_restores_a_file():
    metrics = train(f"{STAGES} trainer.tensorboard=true")
    assert [row["step"] for row in table("run/log.csv")] == ["0", "2", "4"]
    events = EventAccumulator("run/tensorboard").Reload().Scalars("validation_psnr")
    assert events[-1].value == pytest.approx(metrics["history"][-1]["validation_psnr"])
    assert dt.io.read("run/curves.png").data.any() and dt.io.read("run/samples.png").data.any()

    psf = dt.psf.gaussian(1.0)
    np.save("in.npy", image := capture(photograph(size=40), psf)[0])
    assert main(["restore", "in.npy", "--psf", "gaussian:1", "--model", "run", "-o", "out.npy"]) == 0
    np.testing.assert_allclose(
        np.load("out.npy"), dt.deconvolve(image, psf, model=dt.load_model("run")).image, atol=1e-5
    )
    assert relative_error(np.load("out.npy"), dt.deconvolve(image, psf, method="learned").image) > 1e-3


@pytest.mark.parametrize(
    "options",
    [
        "model=tv model.weight=30 solver.iterations=10",
        "model=steps solver.step=0.1",
        pytest.param("model=filter_bank model.weight=3 noise=poisson", marks=pytest.mark.slow),
        pytest.param(
            "model=weight_map model.weight=30 blur=defocus data.colour=true", marks=pytest.mark.slow
        ),
        pytest.param(
            "model=tv model.weight=30 solver=primal_dual gradient=checkpointed", marks=pytest.mark.slow
        ),
    ],
)
def test_each_model_learns(options):
    metrics = train(f"{options} trainer.steps=8 trainer.interval=8")
    assert metrics["trained"]["psnr"] > metrics["untrained"]["psnr"] + 0.1


@pytest.mark.slow
def test_a_psf_is_learned_from_paired_folders_and_then_serves_restore():
    psf = dt.psf.motion(5.0, 30.0, size=7)
    for name in "camera", "coins", "astronaut":
        for folder, image in zip(("blurred", "sharp"), capture(photograph(name, 80), psf), strict=True):
            Path(folder).mkdir(exist_ok=True)
            np.save(f"{folder}/{name}.npy", image)
    paired = "data=paired data.root=sharp data.blurred=blurred blur.psf=gaussian:2"
    train(f"{paired} model=psf model.size=7 solver.iterations=15 trainer.steps=60 trainer.interval=60")
    assert relative_error(dt.load_model("run").own_psf(), psf) < 0.35
    assert main(["restore", "blurred/coins.npy", "--model", "run", "-o", "out.npy"]) == 0
    truth = np.load("sharp/coins.npy")
    assert psnr(np.load("out.npy"), truth) > psnr(np.load("blurred/coins.npy"), truth) + 2


@pytest.mark.parametrize("precision", ["bfloat16", pytest.param("float16", marks=pytest.mark.slow)])
def test_mixed_precision_reaches_the_networks_and_changes_little(precision):
    full, mixed = (train(f"{STAGES} trainer.precision={p}", p) for p in ("float32", precision))
    assert 0 < abs(full["trained"]["psnr"] - mixed["trained"]["psnr"]) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("options", [STAGES, "model=tv optimizer=adam solver.iterations=5 trainer.workers=1"])
def test_a_run_stopped_at_any_write_resumes_to_the_same_weights(monkeypatch, options):
    whole, sync = train(options, "whole"), os.fsync
    for fatal in [3, 5, 7, 9, 10] if options == STAGES else [8]:
        countdown = iter(range(fatal, -1, -1))

        def dying(descriptor, countdown=countdown):
            if next(countdown) == 0:
                raise KeyboardInterrupt
            sync(descriptor)

        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", dying)
            refusal(tiny(options), f"run{fatal}", status=130)
        assert train(f"{options} resume=true", f"run{fatal}") == whole
        assert torch.equal(weights(f"run{fatal}"), weights("whole"))
        assert table(f"run{fatal}/log.csv") == table("whole/log.csv")


@pytest.mark.slow
def test_a_killed_process_resumes_to_the_same_weights():
    options = f"{STAGES} trainer.steps=16"
    command = [sys.executable, "-m", "deconv_torch", "run", *TINY.split(), *options.split(), "output_dir=run"]
    with subprocess.Popen(command) as process:
        while process.poll() is None and not Path("run/checkpoint.json").exists():
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(0.02)
        process.kill()
    assert 0 < json.loads(Path("run/checkpoint.json").read_text())["step"] < 16
    assert train(f"{options} resume=true") == train(options, "whole")
    assert torch.equal(weights("run"), weights("whole"))


def test_a_kill_before_the_first_checkpoint_would_find_the_earlier_run_whole():
    def files():
        return {path.name: path.read_bytes() for path in Path("run").iterdir()}

    train("model=tv solver.iterations=3")
    earlier, moments = files(), []
    with register_optimizer_step_pre_hook(lambda *_: moments.append(files())):
        train("model=tv solver.iterations=2 --overwrite")
    assert moments[:2] == [earlier, earlier]
    assert moments[2]["log.csv"] != earlier["log.csv"]


def test_a_run_goes_on_only_when_asked_and_only_as_it_was():
    options = "model=tv solver.iterations=3 trainer.steps=2"
    first = train(options)
    assert "--overwrite" in refusal(tiny(options))
    assert re.search(
        r"optimizer\.lr=0\.1, not 0\.2", refusal(tiny(f"{options} resume=true optimizer.lr=0.2"))
    )
    assert train(f"{options} resume=true trainer.steps=3")["history"][:-1] == first["history"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("trainer.stpes=3", "trainer.stpes"),
        ("trainer.steps=many", "trainer.steps"),
        ("trainer.precision=half", "trainer.precision"),
        ("+model.depth=3", "model.depth"),
        ("model.width=wide", "model.width"),
        ("model=magic", "magic"),
        ("data=folder", "data.root"),
        ("data.size=5", "larger than the PSFs"),
        ("gradient=implicit", "no fixed point"),
        ("model=steps gradient=implicit", "does not depend on the steps"),
        ("model=tv optimizer=ipiano", "optimizer"),
        ("optimizer._target_=os.system", "not on the list"),
    ],
)
def test_a_bad_config_is_refused_by_name_and_leaves_nothing(options, message):
    assert re.search(message, refusal(tiny(options)))
    assert not Path("run").exists()


def test_divergence_is_an_error():
    assert "try a lower optimizer.lr" in refusal(tiny(f"{STAGES} optimizer.lr=1e6"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        f"{STAGES} optimizer.refresh=9",
        "model=weight_map model.smoothing=4 noise.levels=[0.02,0.05] solver.iterations=100 gradient=implicit",
    ],
)
def test_two_processes_equal_one_with_the_same_global_batch(options):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    torchrun = f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}"
    arguments = f"{torchrun} -m deconv_torch run {TINY} {options} output_dir=two".split()
    loopback = {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    subprocess.run([sys.executable, *arguments], check=True, timeout=300, env=os.environ | loopback)
    train(options, "one")
    assert relative_error(weights("two"), weights("one")) < 1e-4
    for two, one in zip(table("two/log.csv")[1:], table("one/log.csv")[1:], strict=True):
        assert [*map(float, two.values())] == pytest.approx([*map(float, one.values())], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("killed", [False, True])
def test_a_sweep_gathers_a_table_that_names_the_failed_job(capsys, monkeypatch, killed):
    call = runner._Job.__call__

    def lose_the_failure(job, composed):
        outcome = call(job, composed)
        if outcome.error:
            raise RuntimeError("the worker died")
        return outcome

    if killed:
        monkeypatch.setattr(runner._Job, "__call__", lose_the_failure)
    sweep = "model=tv,stages trainer.steps=1 gradient=fixed_point gradient.steps=3"
    assert main(f"run {TINY} {sweep} output_dir=s -m".split()) == 1
    good, bad = table("s/sweep.csv")
    assert "model=stages  failed" in capsys.readouterr().out
    assert (good["overrides"], good["status"], bad["status"]) == ("model=tv", "done", "failed")
    assert float(good["trained.psnr"]) > float(good["blurred.psnr"])
    assert ("the worker died" if killed else "no fixed point") in bad["error"]
