"""Every name, argument, flag and config key of each release is still there."""

import inspect
import json
import re
from functools import cache, reduce

import pytest
import yaml

import deconv_torch as dt

from .cases import V0_1, deconv
from .parameters import in_each_release

# Arguments that may have another name. For each, test_numbers.py calls by position and by the old keyword.
RENAMED = {("core.BlindProblem", "seen"), ("core.SemiBlindProblem", "seen")}
# A saved config has null for each of these that the run did not use. No release took that as an override.
OPTIONAL_PARTS = ("camera", "loss", "validation")
AUTOMATIC = ("None", "'auto'")


@cache
def _read(file):
    return json.loads(file.read_bytes())


def stored(release, table):
    """The ``names``, the ``commands`` or the config ``groups`` of a release."""
    return _read(release.data / f"{table}.json")


def experiments(release):
    return sorted(folder.name for folder in (release.data / "experiments").iterdir())


def shown(default):
    """A default's ``repr``, without an object's address or the private module of its class."""
    return re.sub(r" at 0x\w+|(?<=<)[\w.]+\.", "", default)


@in_each_release(lambda release: stored(release, "names"))
def test_a_name_keeps_its_arguments(release, name):
    released = stored(release, "names")[name]
    value = reduce(getattr, name.split("."), dt)
    if not released:
        return
    signature = inspect.signature(value)
    order, required = list(signature.parameters), {}
    for position, (argument, kind, default) in enumerate(released):
        if (name, argument) in RENAMED:
            argument = order[position]
        assert argument in signature.parameters
        now = signature.parameters[argument]
        assert now.kind.name in (kind, "POSITIONAL_OR_KEYWORD"), argument
        assert kind == "KEYWORD_ONLY" or order[position] == argument
        if default is None:
            required[argument] = None
        else:
            assert shown(repr(now.default)) in (shown(default), *AUTOMATIC), argument
    signature.bind(**required)  # nothing new is required


def test_tables_keep_their_members():
    assert {"CONVERGED", "MAX_ITERATIONS"} <= set(dt.Status.__members__)
    assert {"gaussian", "correlated", "disc", "motion", "moffat", "airy"} <= set(dt.psf.MODELS)


def with_help(command, flags):
    """``--help`` stops a command after its flags are parsed and before their values are read."""
    words = [word for flag, values in flags.items() for word in (flag, *["1"] * values)]
    return deconv(*command.split(), *words, "--help")


@in_each_release(lambda release: stored(release, "commands"))
def test_a_command_keeps_its_flags(release, name, capsys):
    assert with_help(name, stored(release, "commands")[name]) == 0, capsys.readouterr().err


def test_a_lost_flag_would_be_noticed():
    assert with_help("restore", {"--no-such-flag": 0}) != 0


@pytest.fixture
def refusal(tmp_path, capsys):
    """What ``deconv run`` has against a config, if anything.

    The output folder cannot be made, so a valid config gets as far as that error and nothing is computed.
    """
    (blocked := tmp_path / "blocked").touch()

    def attempt(*arguments):
        assert deconv("run", *arguments, f"output_dir={blocked / 'run'}") != 0
        error = capsys.readouterr().err
        return None if str(blocked) in error else error or "no message"

    return attempt


def overrides(node, prefix=""):
    for key, value in node.items():
        if isinstance(value, dict):
            yield from overrides(value, f"{prefix}{key}.")
        elif key != "output_dir":
            yield f"{prefix}{key}={json.dumps('images' if value == '???' else value)}"


@in_each_release(experiments)
def test_a_saved_config_opens(release, name, refusal):
    assert refusal("--config", release.data / "experiments" / name / "config.yaml") is None


@in_each_release(experiments)
def test_an_experiment_keeps_its_keys(release, name, refusal):
    config = yaml.safe_load((release.data / "experiments" / name / "config.yaml").read_bytes())
    del config["experiment"]
    for part in OPTIONAL_PARTS:
        if config.get(part) is None:
            config.pop(part, None)
    assert refusal(f"experiment={name}", *overrides(config)) is None


def shipped_choices(release):
    """The choices of each group, less ``own``, which needs a ``_target_`` and has no keys of its own."""
    groups = {
        group: {name: keys for name, keys in options.items() if name != "own"}
        for group, options in stored(release, "groups").items()
    }
    return {group: options for group, options in groups.items() if options}


@in_each_release(lambda release: range(max(map(len, shipped_choices(release).values()))), "turn")
def test_training_keeps_its_choices_and_their_keys(release, turn, refusal):
    """Each turn takes the next choice from every group, which is quicker than one choice at a time."""
    choices, keys = [], {}
    for group, options in shipped_choices(release).items():
        name = list(options)[turn % len(options)]
        choices.append(f"{group}={name}")
        keys[group] = list(overrides(options[name], "" if group == "model" else f"{group}."))
    if "optimizer=ipiano" in choices:  # it has no learning rate, which the models set
        keys["model"] = [key for key in keys["model"] if not key.startswith("optimizer.")]
    assert refusal("experiment=train_prior", *choices, *(k for part in keys.values() for k in part)) is None


def test_training_keeps_taking_parts_of_ones_own(refusal):
    targets = {
        "model": "deconv_torch.nn.TVDeconvolution",
        "loss": "torch.nn.L1Loss",
        "data": "torch.utils.data.TensorDataset",
        "validation": "torch.utils.data.TensorDataset",
    }
    allowed = [word for target in targets.values() for word in ("--allow-target", target)]
    keys = [
        key for group, target in targets.items() for key in (f"{group}=own", f"{group}._target_={target}")
    ]
    assert refusal(*allowed, "experiment=train_prior", *keys) is None


def test_a_lost_key_would_be_noticed(refusal, tmp_path):
    assert "no_such_key" in refusal("experiment=toy_gradients", "no_such_key=1")
    saved = (V0_1.data / "experiments" / "toy_gradients" / "config.yaml").read_text()
    (tmp_path / "config.yaml").write_text(f"{saved}no_such_key: 1\n")
    assert "no_such_key" in refusal("--config", tmp_path / "config.yaml")
