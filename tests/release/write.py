"""Write a release's folder in ``data/`` with its own code: python tests/release/write.py CHECKOUT

CHECKOUT holds the commit of a release. This script, unlike the tests, reaches into its private modules.
It only adds what is missing: a stored file or output stays as it is, because rounding differs by machine.
"""

import hashlib
import importlib
import inspect
import json
import re
import shutil
import sys
import warnings
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import torch
import typer
import yaml
from safetensors.torch import load_file, save_file


def digest(checkout):
    files = sorted((checkout / "deconv_torch").rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]


def run(*arguments, status=0):
    assert cases.deconv("run", "-q", *arguments) == status, arguments


def keep(folder, destination, *names):
    destination.mkdir(parents=True)
    for name in names:
        shutil.copyfile(Path(folder, name), destination / name)


def save(tensors, path):
    new = {name: torch.as_tensor(x).detach().float().contiguous() for name, x in tensors.items()}
    save_file(new | (load_file(path) if path.exists() else {}), path)


def pickle(module, path):
    if not path.exists():
        torch.save(module, path)


def write_interface(checkout):
    page = (checkout / "docs" / "api.md").read_text(encoding="utf-8")
    shown = [line.partition("`: ")[0].rstrip("`") for line in page.splitlines()]
    names, module = {}, None
    for line in shown:
        if line.startswith("## "):
            module = line[4:].split(".")[1:] if line.startswith("## `dt") else None
        elif line.startswith("- `") and module is not None:
            name, call, _ = line[3:].partition("(")
            value = getattr(getattr(dt, module[0]) if module else dt, name)
            parameters = inspect.signature(value).parameters.values() if call else ()
            names[".".join([*module, name])] = [
                [
                    p.name,
                    p.kind.name,
                    None if p.default is p.empty else re.sub(r" at 0x\w+", "", repr(p.default)),
                ]
                for p in parameters
                if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
            ]
    commands = {}
    for name in re.findall(r"^- `deconv ([\w ]+)`", page, re.MULTILINE):
        command = typer.main.get_command(importlib.import_module("deconv_torch.cli").application())
        for word in name.split():
            command = command.commands[word]
        commands[name] = {
            flag: 0 if option.is_flag else option.nargs
            for option in command.params
            for flag in (*option.opts, *option.secondary_opts)
            if flag.startswith("-")
        }
    groups = {
        folder.name: {file.stem: yaml.safe_load(file.read_bytes()) for file in sorted(folder.glob("*.yaml"))}
        for folder in [*sorted(checkout.glob("configs/train_prior/*")), checkout / "configs" / "optimizer"]
    }
    for file, table in {"names": names, "commands": commands, "groups": groups}.items():
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in table.items())
        (release.data / f"{file}.json").write_text(f"{{\n{lines}\n}}\n")


def write_layers():
    (release.data / "layers").mkdir(exist_ok=True)
    for name, (build, arguments) in release.layers.items():
        torch.manual_seed(1)
        layer = build()
        if not (state := release.data / "layers" / f"{name}.safetensors").exists():
            for parameter in layer.parameters():  # so that a layer that ignores its state fails
                parameter.data += 0.3 * torch.randn_like(parameter)
            save_file(layer.state_dict(), state)
        layer.load_state_dict(load_file(state))
        yield f"layer/{name}", cases.layer_output(layer, arguments)
        if cases.has_gradient_mode(name):
            yield f"layer/{name}/gradient", cases.weight_gradient(layer, arguments)
        # This comes after the calls, so that the pickle holds whatever a layer keeps from them.
        pickle(layer, release.data / "layers" / f"{name}.pt")


def write_runs():
    checkpoint = importlib.import_module("deconv_torch.training.checkpoint")
    write = checkpoint.Run.save

    def interrupted(state, folder):
        write(state, folder)
        raise KeyboardInterrupt

    for name, settings in release.runs.items():
        arguments = [*cases.TRAINING.split(), *settings.split(), f"output_dir={name}"]
        files = ["config.yaml", "model.json", "model.safetensors"]
        stored = release.data / "runs" / name
        if stored.exists():
            if name in release.interrupted:
                continue
        elif name in release.interrupted:
            with patch.object(checkpoint.Run, "save", interrupted):
                run(*arguments, status=130)
            keep(name, stored, *(file.name for file in Path(name).iterdir()))
            (release.data / "runs" / f"{name}.txt").write_text("\n".join(arguments[:-1]) + "\n")
            run(*arguments, "resume=true")
            shutil.copyfile(Path(name, files[2]), release.data / "runs" / f"{name}-end.safetensors")
        else:
            run(*arguments)
            keep(name, stored, *files)
        model = dt.load_model(name if name in release.interrupted else stored)
        yield from ((f"run/{name}/{key}", x) for key, x in cases.model_outputs(model, name).items())
        if name in release.finished:
            pickle(model, release.data / "runs" / f"{name}.pt")


def write_configs(checkout):
    nothing = importlib.import_module("deconv_torch.experiments.base").Findings({}, {}, [])
    for name in sorted(file.stem for file in checkout.glob("configs/experiment/*.yaml")):
        if (release.data / "experiments" / name).exists():
            continue
        arguments, files = [f"experiment={name}", f"output_dir={name}"], ["config.yaml"]
        if name in cases.REPEATED:
            run(*arguments, *cases.REPEATED[name][0].split())
            files.append("metrics.json")
        else:  # the runner saves the config; the experiment's long computation is skipped
            with patch(f"deconv_torch.experiments.{name}.run", return_value=nothing):
                run(*arguments)
        keep(name, release.data / "experiments" / name, *files)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    checkout = Path(sys.argv[1]).resolve()
    sys.path.insert(0, str(checkout))
    dt, cases = importlib.import_module("deconv_torch"), importlib.import_module("cases")
    assert Path(dt.__file__).is_relative_to(checkout)
    release = {one.digest: one for one in cases.RELEASES}.get(digest(checkout))
    if release is None:
        commits = " or ".join(one.commit for one in cases.RELEASES)
        sys.exit(f"{checkout} is not an unchanged checkout of {commits}")
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", dt.DeconvolutionWarning)
    release.data.mkdir(parents=True, exist_ok=True)
    write_interface(checkout)
    outputs = {name: call() for name, call in release.calls.items()} | dict(write_layers())
    with TemporaryDirectory() as scratch, chdir(scratch):  # the saved configs then hold relative paths
        outputs |= dict(write_runs())
        write_configs(checkout)
    save(outputs, release.data / "outputs.safetensors")
