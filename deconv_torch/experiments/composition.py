"""From the command line to what Hydra composes: where configs are found, and how overrides are spelled."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import yaml  # type: ignore[import-untyped, unused-ignore]
from hydra import compose, initialize_config_dir
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra._internal.hydra import Hydra
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from ..checks import one_of
from .configuration import CONFIGS, literal, plain_errors, read_saved

_PATHS = ("data.root", "data.blurred", "validation.root", "network.weights")


class Request(NamedTuple):
    """The ``name`` of the primary config, Hydra's ``overrides``, and the output ``folder``, if given."""

    hydra: Hydra
    name: str
    overrides: list[str]
    folder: Path | None

    def compose(self, overrides: Sequence[str]) -> DictConfig:
        """The config of one run, with Hydra's own."""
        return compose(self.name, list(overrides), return_hydra_config=True)

    def compose_sweep(self) -> DictConfig:
        """The config of a whole sweep."""
        return self.hydra.compose_config(self.name, self.overrides, RunMode.MULTIRUN)

    def jobs(self, sweep: DictConfig) -> list[list[str]]:
        """The overrides of each job. Only those of Hydra's basic sweeper are known beforehand."""
        if not sweep.hydra.sweeper._target_.endswith(".BasicSweeper"):
            return []
        listed = [f"{key}={value}" for key, value in (sweep.hydra.sweeper.params or {}).items()]
        parsed = OverridesParser.create().parse_overrides([*listed, *self.overrides])
        return BasicSweeper.split_arguments(parsed, None)[0]


@contextmanager
def composing(overrides: Sequence[str], saved: Path | None, config_dir: Path | None) -> Iterator[Request]:
    """Start Hydra on the shipped configs and those in ``config_dir``, or on a ``saved`` one."""
    folder, overrides = _take_paths(overrides)
    with plain_errors(), initialize_config_dir(str(CONFIGS), version_base="1.3", job_name="deconv"):
        hydra = GlobalHydra.instance().hydra
        assert hydra is not None
        if config_dir is not None:
            _search_also(hydra, config_dir.expanduser(), saved)
        if saved is None:
            yield Request(hydra, "config", _spell_out_groups(overrides), folder)
        else:
            node = {**read_saved(saved), "defaults": ["launch/quiet", "_self_"]}
            ConfigStore.instance().store("saved", node)
            yield Request(hydra, "saved", overrides, folder)


def describe(
    overrides: Sequence[str], part: str, *, saved: Path | None, config_dir: Path | None, multirun: bool
) -> str:
    """The YAML of ``--cfg``: one document, or one for each job of a sweep. Nothing is imported or built."""
    one_of("--cfg", part, ("job", "hydra", "all"))

    def document(composed: DictConfig, folder: Path | None) -> str:
        shown: dict[str, Any] = {}
        if part != "hydra":
            job = OmegaConf.masked_copy(composed, [str(key) for key in composed if key != "hydra"])
            values: Any = OmegaConf.to_container(job, resolve=True)
            shown |= values | {"output_dir": str(folder or "")}
        if part != "job":
            shown["hydra"] = OmegaConf.to_container(composed.hydra)
        return str(yaml.safe_dump(shown, sort_keys=False, allow_unicode=True))

    with composing(overrides, saved, config_dir) as request:
        if not multirun:
            return document(request.compose(request.overrides), request.folder)
        if not (jobs := request.jobs(request.compose_sweep())):
            raise ValueError("this sweeper chooses its jobs as it goes, so --cfg cannot show them")
        return "".join(
            f"--- # job {number}: {' '.join(as_typed(single))}\n"
            + document(request.compose(single), request.folder and request.folder / str(number))
            for number, single in enumerate(jobs)
        )


def as_typed(overrides: Sequence[str]) -> list[str]:
    """A job's ``overrides`` with the short names of groups, and without Hydra's own."""
    return [re.sub(r"^\w+/(?=\w+=)", "", o) for o in overrides if not o.startswith(("hydra.", "hydra/"))]


def quoted(text: str) -> str:
    """``text`` as the value of an override, which Hydra then takes as it is."""
    return QuotedString(literal(text), Quote.single).with_quotes()


def _search_also(hydra: Hydra, folder: Path, saved: Path | None) -> None:
    """Add ``folder`` as Hydra's ``--config-dir`` does: after the shipped configs, which so hide namesakes."""
    if not folder.is_dir():
        raise ValueError(f"--config-dir {folder}: no such folder")
    for shipped in sorted(CONFIGS.rglob("*.yaml")) if saved is None else ():
        own = folder / shipped.relative_to(CONFIGS)
        if own.is_file() and own.read_bytes() != shipped.read_bytes():
            raise ValueError(f"{own}: the shipped config of the same name would hide it; rename it")
    loader: Any = hydra.config_loader
    search = loader.get_search_path()
    search.prepend("command-line", f"file://{folder.absolute()}", SearchPathQuery(provider="schema"))
    loader.repository.initialize_sources(search)


def _take_paths(overrides: Sequence[str]) -> tuple[Path | None, list[str]]:
    """The output folder and the other overrides. Paths are taken as typed, not by Hydra's grammar."""
    folder, others = None, []
    for override in overrides:
        key, _, value = override.partition("=")
        if key in ("output_dir", *_PATHS) and len(value) > 1 and value[0] == value[-1] in "'\"":
            value = value[1:-1]
        if key == "output_dir":
            folder = Path(value).expanduser() if value else None
        else:
            others.append(f"{key}={quoted(value)}" if key in _PATHS and value != "null" else override)
    return folder, others


def _spell_out_groups(overrides: list[str]) -> list[str]:
    """Let ``model=tv`` choose from the experiment's group ``train_prior/model``, and so for its others.

    Such groups are not at the top, where they would claim the plain key ``model`` of every other experiment.
    ``model._target_=NAME`` also chooses ``model=own``, so that no shipped choice's keys go to that code,
    unless the command or the experiment's file has chosen already.
    """
    pairs = [override.partition("=") for override in overrides]
    given = {key.lstrip("+"): value for key, _, value in pairs}
    if not re.fullmatch(r"[\w./-]+", name := given.get("experiment", "")):
        return overrides
    plain = compose("config", [f"experiment={name}"], return_hydra_config=True)
    nested = (group for group in plain.hydra.runtime.choices if "/" in group)
    groups = {group.rpartition("/")[2]: group for group in nested if not group.startswith("hydra/")}
    implied = [
        f"{group}=own"
        for key, group in groups.items()
        if f"{key}._target_" in given
        and not {key, group} & given.keys()
        and "_target_" not in list(plain.get(key) or ())
        and (CONFIGS / group / "own.yaml").is_file()
    ]
    return [*implied, *(groups.get(key, key) + sign + value for key, sign, value in pairs)]
