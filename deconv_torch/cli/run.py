"""``deconv run``."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from . import messages
from .flags import Overwrite, Quiet


def run(
    overrides: Annotated[
        list[str] | None,
        Argument(metavar="KEY=VALUE...", help="experiment=NAME, output_dir=DIR and Hydra overrides."),
    ] = None,
    multirun: Annotated[bool, Option("--multirun", "-m", help="Sweep over values such as seed=0,1.")] = False,
    config: Annotated[Path | None, Option(metavar="FILE", help="Run a saved config.yaml again.")] = None,
    config_dir: Annotated[
        Path | None, Option(metavar="DIR", help="Also look for configs, and allowed modules, in this folder.")
    ] = None,
    cfg: Annotated[
        str | None, Option(metavar="job|hydra|all", help="Print the config instead of running it.")
    ] = None,
    allow_target: Annotated[
        list[str] | None, Option(metavar="NAME", help="Let the config build this _target_. Repeatable.")
    ] = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Run an experiment, and save its config.yaml, metrics.json and figures."""
    from ..experiments import table
    from ..experiments.composition import describe
    from ..experiments.runner import launch, rows

    config_options: dict[str, Any] = {"saved": config, "config_dir": config_dir, "multirun": multirun}
    overrides, allowed = overrides or [], allow_target or []
    if cfg is not None:
        print(describe(overrides, cfg, **config_options), end="")
        return
    outcomes = launch(overrides, **config_options, allowed=allowed, overwrite=overwrite, progress=not quiet)
    for outcome in outcomes:
        job = f" ({' '.join(outcome.overrides)})" if outcome.overrides else ""
        if outcome.error is not None:
            messages.failure(outcome.error, Path(f"{outcome.folder}{job}"))
        elif not (quiet or multirun):
            print(*outcome.summary, f"Saved {outcome.folder}", sep="\n")
    if multirun and outcomes and not quiet:
        print(*table.lines(rows(outcomes)), f"Saved {outcomes[0].folder.parent}", sep="\n")
    if any(outcome.error for outcome in outcomes):
        raise Exit(1)
