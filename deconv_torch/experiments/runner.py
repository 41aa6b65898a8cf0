"""Run an experiment once or as a sweep, and save what it finds."""

import secrets
import time
import warnings
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import torch
import yaml  # type: ignore[import-untyped, unused-ignore]
from hydra.core.hydra_config import HydraConfig
from omegaconf import MISSING, DictConfig, OmegaConf

from ..backend.layout import Layout
from ..errors import warn
from ..progress import reporting
from ..training.processes import leads
from . import table
from .base import ExperimentConfig
from .composition import Request, as_typed, composing, quoted
from .configuration import checked, experiment_module, importing_from, plain_errors, refuse_targets
from .run_folder import RunFolder, write_text


@dataclass(frozen=True)
class Outcome:
    """How one run ended. Only the jobs of a sweep have ``overrides``, ``warnings`` or an ``error``."""

    folder: Path
    summary: Sequence[str] = ()
    overrides: Sequence[str] = ()
    warnings: Sequence[str] = ()
    error: Exception | None = None


def rows(outcomes: Sequence[Outcome]) -> list[dict[str, object]]:
    """The table of a sweep. It leaves out the overrides that all jobs share."""
    shared = {o for first in outcomes[:1] for o in first.overrides if all(o in x.overrides for x in outcomes)}
    return [table.row(x.folder, [o for o in x.overrides if o not in shared], x.error) for x in outcomes]


def launch(
    overrides: Sequence[str],
    *,
    saved: Path | None = None,
    config_dir: Path | None = None,
    multirun: bool = False,
    allowed: Collection[str] = (),
    overwrite: bool = False,
    progress: bool = False,
) -> list[Outcome]:
    """Run what ``overrides`` describe, on top of a ``saved`` config if there is one.

    ``config_dir`` holds further configs. An ``allowed`` target may lie there or in the working directory.
    A single run raises its error. The jobs of a sweep all run, and return theirs.
    """
    # The user's modules are looked for only once a target of theirs is allowed.
    places = [Path(), *([config_dir.expanduser()] if config_dir else [])] if allowed else []
    job = _Job(tuple(allowed), tuple(place.absolute() for place in places), overwrite)
    with composing(overrides, saved, config_dir) as request, importing_from(job.module_folders):
        folder = request.folder
        if multirun:
            return _sweep(request, folder or _fresh_folder("sweep"), job)
        config = checked(request.compose(request.overrides), allowed)
        if not leads():  # under torchrun one process writes, and the others only compute
            experiment_module(config.experiment).run(replace(config, output_dir=str(folder)), None)
            return []
        return [_execute(config, folder or _fresh_folder(config.experiment), overwrite, progress)]


def _fresh_folder(name: str) -> Path:
    return Path("outputs", f"{name}-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(3)}")


def _execute(config: ExperimentConfig, folder: Path, overwrite: bool, progress: bool) -> Outcome:
    Layout.of(torch.zeros(1, 1), 2, device=config.device)
    config = replace(config, output_dir=str(folder))
    text = yaml.safe_dump(asdict(config), sort_keys=False, allow_unicode=True)
    with RunFolder(folder, text, overwrite=overwrite, resume=getattr(config, "resume", False)) as run:
        torch.manual_seed(config.seed)
        with reporting(progress, config.experiment) as report:
            findings = experiment_module(config.experiment).run(config, report)
        run.save(findings)
    return Outcome(folder, findings.summary)


@dataclass(frozen=True)
class _Job:
    """What a launcher calls for each job of a sweep, perhaps in another process."""

    allowed: tuple[str, ...]
    module_folders: tuple[Path, ...]
    overwrite: bool

    def __call__(self, composed: DictConfig) -> Outcome:
        hydra = HydraConfig.get()
        outcome = Outcome(Path(hydra.runtime.output_dir), overrides=as_typed(hydra.overrides.task))
        with warnings.catch_warnings(record=True) as caught:
            try:
                with plain_errors(), importing_from(self.module_folders):
                    done = _execute(checked(composed, self.allowed), outcome.folder, self.overwrite, False)
                outcome = replace(outcome, summary=done.summary)
            except Exception as error:
                outcome = replace(outcome, error=error)
        return replace(outcome, warnings=[str(warning.message) for warning in caught])


def _sweep(request: Request, folder: Path, job: _Job) -> list[Outcome]:
    where = f"hydra.sweep.dir={quoted(str(folder.absolute()))}"
    request = request._replace(overrides=[*request.overrides, where])
    # Every job, and all that Hydra itself will build, is checked before the first job starts.
    whole = request.compose_sweep()
    # A swept key is still missing here; each job's own config is checked below.
    refuse_targets(OmegaConf.to_container(whole), (*job.allowed, MISSING))
    for key in ("launcher", "sweeper", "callbacks", "hydra_logging"):
        refuse_targets({"hydra": {key: OmegaConf.to_container(whole.hydra[key], resolve=True)}}, job.allowed)
    planned: list[Outcome] = []
    for single in request.jobs(whole):
        checked(request.compose(single), job.allowed)
        planned.append(Outcome(folder.absolute() / str(len(planned)), overrides=as_typed(single)))

    folder.mkdir(parents=True, exist_ok=True)
    record = folder / "multirun.yaml"
    write_text(record, OmegaConf.to_yaml(whole), job.overwrite or whole.get("resume", False))
    try:
        batches = request.hydra.multirun(request.name, job, request.overrides, with_log_configuration=False)
        outcomes: list[Outcome] = [result.return_value for batch in batches or () for result in batch]
    except Exception as error:  # a job was killed, and the launcher gave up on all of them
        if not any(outcome.folder.exists() for outcome in planned):
            raise
        lost = ValueError(f"had not finished when the launcher failed: {str(error).partition(chr(10))[0]}")
        since = record.stat().st_mtime
        done = {path.parent.name for path in folder.glob("*/metrics.json") if path.stat().st_mtime >= since}
        outcomes = [o if o.folder.name in done else replace(o, error=lost) for o in planned]
    table.write(folder / "sweep.csv", rows(outcomes))
    for outcome in outcomes:
        for message in outcome.warnings:
            warn(f"{outcome.folder}: {message}")
    return outcomes
