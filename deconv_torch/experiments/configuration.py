"""From overrides or a saved file to a checked config, and the objects that it may build."""

import importlib
import re
import sys
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import yaml  # type: ignore[import-untyped, unused-ignore]
from hydra._internal.utils import _locate
from hydra.errors import HydraException, InstantiationException, OverrideParseException
from hydra.utils import instantiate
from omegaconf import MISSING, DictConfig, OmegaConf
from omegaconf.errors import ConfigAttributeError, ConfigKeyError, OmegaConfBaseException

from .base import ExperimentConfig

FORMAT_VERSION = 1
Schema = TypeVar("Schema")

# The wheel has the configs inside the package; a checkout has them beside it.
_PACKAGE = Path(__file__).resolve().parents[1]
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"

_HYDRA_TARGETS = (
    "hydra._internal.core_plugins.basic_launcher.BasicLauncher",
    "hydra._internal.core_plugins.basic_sweeper.BasicSweeper",
    "hydra_plugins.hydra_joblib_launcher.joblib_launcher.JoblibLauncher",
    "hydra_plugins.hydra_submitit_launcher.submitit_launcher.LocalLauncher",
    "hydra_plugins.hydra_submitit_launcher.submitit_launcher.SlurmLauncher",
    "logging.FileHandler",
    "logging.StreamHandler",
)


def experiment_module(name: Any) -> ModuleType:
    """The module of the experiment with this name."""
    names = sorted(path.stem for path in (CONFIGS / "experiment").glob("*.yaml"))
    if name not in names:
        if isinstance(name, DictConfig):
            raise ValueError("the file of an experiment must start with the line '# @package _global_'")
        got = "" if name is None else f"; got {name!r}"
        raise ValueError(f"give experiment=NAME, one of {', '.join(names)}{got}")
    return importlib.import_module(f"{__package__}.{name}")


def checked(composed: DictConfig, allowed: Collection[str]) -> ExperimentConfig:
    """The experiment's ``Config``, if every key is known, every value fits and every target is allowed."""
    refuse_targets(OmegaConf.to_container(composed), allowed)
    own = OmegaConf.masked_copy(composed, [str(key) for key in composed if key != "hydra"])
    schema = OmegaConf.structured(experiment_module(own.get("experiment")).Config)
    config = cast(ExperimentConfig, OmegaConf.to_object(OmegaConf.merge(schema, own)))
    refuse_targets(asdict(config), allowed)  # an interpolation can make new ones
    return config


def typed(schema: type[Schema], node: Mapping[str, Any], key: str) -> Schema:
    """The plain ``node`` at ``key`` of a config as the dataclass ``schema``, checked as ``checked`` does."""
    merged = OmegaConf.merge({key: OmegaConf.structured(schema)}, {key: literal(dict(node))})
    return cast(Schema, OmegaConf.to_object(merged[key]))  # type: ignore[index]


def refuse_targets(node: Any, allowed: Collection[str]) -> None:
    """Raise if ``node`` names code, at any depth, that neither a shipped config nor ``allowed`` names."""
    for key, target in _targets(node, ""):
        if target == MISSING and MISSING not in allowed:
            raise ValueError(f"give {key}=MODULE.NAME, and the same name to --allow-target")
        if not isinstance(target, str) or target not in (*_HYDRA_TARGETS, *_shipped_targets(), *allowed):
            raise ValueError(
                f"{key} is {target}, which is not on the list of what a config may build; "
                f"if you trust it, pass --allow-target {target}"
            )


def build(node: Mapping[str, Any], *arguments: Any) -> Any:
    """Call the ``_target_`` of a checked config's ``node``, with ``arguments`` and its other keys."""
    for _, target in _targets(dict(node), ""):
        locate(target)
    return instantiate(literal(dict(node)), *arguments, _convert_="all")


def locate(target: str) -> Any:
    """Import what a checked ``_target_`` names. Unlike Hydra's, the error gives the cause."""
    try:
        return _locate(target)
    except (ImportError, ValueError) as error:
        cause = error.__cause__ or error
        if isinstance(cause, ModuleNotFoundError) and cause.name == target.partition(".")[0]:
            advice = "; put it in the working directory or on PYTHONPATH"
        elif isinstance(cause, ModuleNotFoundError) and cause.name == target:
            module, _, name = target.rpartition(".")
            raise ValueError(f"cannot import {target}: {module} has no {name!r}") from error
        else:
            advice = ""
        raise ValueError(f"cannot import {target}: {type(cause).__name__}: {cause}{advice}") from error


@contextmanager
def importing_from(folders: Collection[Path]) -> Iterator[None]:
    """Let modules be found in ``folders`` too. They come last, so they hide no installed package."""
    added = [name for name in dict.fromkeys(map(str, folders)) if name not in sys.path]
    sys.path.extend(added)
    try:
        yield
    finally:
        sys.path[:] = [name for name in sys.path if name not in added]


class _SavedLoader(yaml.SafeLoader):  # type: ignore[misc, unused-ignore]
    """Safe YAML without three traps: the last of two equal keys wins, 010 is 8, and 1e-3 is a string."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.YAMLError(f"line {key.start_mark.line + 1} repeats the key {key.value!r}")
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)

    def construct_object(self, node: Any, deep: bool = False) -> Any:
        if isinstance(node, yaml.ScalarNode) and node.style is None:
            if node.tag.endswith(":int") and node.value.isdecimal():
                return int(node.value)
            if re.fullmatch(r"[-+]?\d+[eE][-+]\d+", node.value):
                return float(node.value)
        return super().construct_object(node, deep)


def read_saved(path: Path) -> dict[str, Any]:
    """A saved config, whose values are plain data: it can neither interpolate nor configure Hydra."""
    try:
        saved = yaml.load(path.read_bytes(), _SavedLoader)
    except yaml.reader.ReaderError as error:
        raise ValueError(
            f"{path}: unreadable character at position {error.position}; save it as UTF-8"
        ) from error
    except yaml.YAMLError as error:
        raise ValueError(f"{path}: not valid YAML: {' '.join(str(error).split())}") from error
    version = saved.get("format_version") if isinstance(saved, dict) else None
    if version != FORMAT_VERSION:
        found = "none" if version is None else repr(version)
        raise ValueError(f"{path}: a saved config has format_version {FORMAT_VERSION}; this file has {found}")
    for key in ("hydra", "defaults"):
        if key in saved:
            raise ValueError(f"{path}: unknown key {key!r}")
    return cast(dict[str, Any], literal(saved))


def literal(node: Any) -> Any:
    """``node`` with every ``${`` escaped, so that OmegaConf reads its strings as they are."""
    if isinstance(node, dict):
        return {key: literal(value) for key, value in node.items()}
    if isinstance(node, list):
        return [literal(value) for value in node]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", node) if isinstance(node, str) else node


@contextmanager
def plain_errors() -> Iterator[None]:
    """Turn the reports of Hydra and OmegaConf into a ``ValueError`` of one line that names the key."""
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        raise ValueError(_explain(error)) from error


def _explain(error: Exception) -> str:
    cause = error.__cause__ if isinstance(error.__cause__, OmegaConfBaseException) else error
    if isinstance(cause, ConfigAttributeError | ConfigKeyError):
        given = re.match(r"Could not override '(.*?)'", str(error))
        return f"unknown key {given[1] if given else cause.full_key!r}"
    if isinstance(cause, OmegaConfBaseException):
        return f"{cause.full_key}: {str(cause).splitlines()[0]}"
    text = re.split(r"Config search path|See https", str(error))[0]
    if isinstance(error, OverrideParseException):
        return f"cannot read the override {error.override!r}; write KEY=VALUE, and quote an unusual value"
    if launcher := re.search(r"Could not find 'hydra/launcher/(joblib|submitit)", text):
        return f"found no such launcher; check its name, or pip install hydra-{launcher[1]}-launcher"
    if isinstance(error, InstantiationException):
        text = text.partition("full_key")[0]
    return " ".join(text.replace("--multirun", "-m").split()) or "the overrides are not valid"


@cache
def _shipped_targets() -> frozenset[str]:
    files = (yaml.safe_load(path.read_bytes()) for path in CONFIGS.rglob("*.yaml"))
    return frozenset(target for file in files for _, target in _targets(file, ""))


def _targets(node: Any, path: str) -> Iterator[tuple[str, Any]]:
    """Every key that names code, with its value. Logging configs have their own words for ``_target_``."""
    items = node.items() if isinstance(node, dict) else enumerate(node) if isinstance(node, list) else ()
    for key, value in items:
        if key == "_target_" or (key in ("()", "class") and "_logging." in path):
            yield f"{path}{key}", value
        else:
            yield from _targets(value, f"{path}{key}.")
