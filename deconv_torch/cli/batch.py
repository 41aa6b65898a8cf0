"""The one path from input files, through a task, to output files."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import typer
from rich.markup import escape

from .. import io
from ..backend.layout import Layout
from ..io.image import Array
from ..problems import Status
from ..progress import reporting, shared
from ..restorers import one_method
from ..tasks import Result
from . import messages, paths
from .flags import Files
from .input_file import Dimensions, InputFile, Part

Task = Callable[..., Result]
"""Called with a `Part`, ``mask``, ``channel_axis`` and ``progress``, and `InputFile.for_task`."""

__all__ = ["Part", "process"]


class _Job(NamedTuple):
    source: Path
    output: Path | None
    psf_output: Path | None
    report: Path | None


def process(
    files: Files,
    task: Task,
    *,
    also_read: Sequence[str] = (),
    ndim: Dimensions = 2,
    save_psf: str | None = None,
    psf_only: bool = False,
    counts: bool = False,
    stream: Task | None = None,
) -> None:
    """Run ``task`` on every image of every input, with ``ndim`` spatial axes, and save the results.

    Every destination is checked before the work starts; none may replace a file that the task has
    ``also_read``. A file that fails is named and stops no other.
    From Zarr to Zarr, ``stream(source, output, ...)`` does the work instead, without loading the image,
    unless a flag needs all of it. ``counts`` says that the task's method is that one.
    """
    if psf_only and save_psf is not None:
        raise ValueError("--restoration none saves the PSF as OUT, so drop --save-psf")
    if psf_only and files.report is not None:
        raise ValueError("--report needs a restoration, so drop --restoration none")
    failed: list[Exception] = []

    @contextmanager
    def alone(subject: Path | None) -> Iterator[None]:
        try:
            with messages.plain_warnings(subject):
                yield
        except Exception as error:
            messages.failure(error, subject)
            failed.append(error)

    Layout.of(np.zeros((1, 1)), 2, device=files.device)  # report a missing device once, not for each file
    sources: dict[Path, Path] = {}
    others = paths.existing(*also_read, files.mask)
    for argument in files.inputs:
        with alone(None):
            found = paths.expand(argument, plates=files.index is None, also_read=others)
            sources |= {path.resolve(): path for path in found}
    inputs = list(sources.values())
    jobs, folders = _plan(inputs, files, *((None, files.output) if psf_only else (files.output, save_psf)))
    outputs = [(path, job.source if path is job.output else None) for job in jobs for path in job[1:] if path]
    paths.refuse_clashes(outputs, inputs, others)

    with paths.folders(*folders):
        ready = []
        for job in jobs:
            with alone(job.source):
                _check(job, files)
                ready.append(job)
        for job in ready:
            with alone(job.source):
                start = time.perf_counter()
                if stream and _can_stream(job, files):
                    outcome = _stream(job, files, stream)
                else:
                    outcome = _run(job, files, task, ndim, counts)
                if not files.quiet:
                    written = " and ".join(str(path) for path in job[1:] if path is not None)
                    print(f"{job.source} -> {written} ({time.perf_counter() - start:.1f} s)\n{outcome}")
    if failed:
        raise typer.Exit(1)


def _plan(
    sources: list[Path], files: Files, output: str | None, save_psf: str | None
) -> tuple[list[_Job], list[Path]]:
    """Where each input's results go, and the folders to make for them."""
    outputs = [name for name in (output, save_psf, files.report) if name is not None]
    folders = [name for name in outputs if paths.names_folder(name)]
    for name in outputs:
        if len(sources) > 1 and name not in folders:
            raise ValueError(f"{name}: {len(sources)} inputs need a folder for their results, not one file")

    def place(where: str | None, name: str) -> Path | None:
        return None if where is None else Path(where, name) if where in folders else Path(where)

    jobs = []
    for source, (name, stem) in zip(sources, paths.result_names(sources, files.as_float), strict=True):
        psf, report = place(save_psf, f"{stem}-psf.tif"), place(files.report, f"{stem}-report.png")
        jobs.append(_Job(source, place(output, name), psf, report))
    return jobs, list(map(Path, folders))


def _check(job: _Job, files: Files, input_file: InputFile | None = None) -> None:
    like = None if input_file is None else input_file.file
    if job.output is not None:
        if like is not None:
            paths.refuse_losing_parts(job.output, job.source, like)
        io.check_writable(job.output, like, files.overwrite, dtype=files.dtype)
    if job.psf_output is not None:
        stack = None if input_file is None else io.ImageFile(np.empty((*input_file.counts, 1, 1)), "TCZYX")
        io.check_writable(job.psf_output, stack, files.overwrite)
    check_report(job.report, files)


def check_report(path: str | Path | None, files: Files) -> None:
    """Refuse, before the work, a report that could not be saved."""
    if path is not None:
        if Path(path).suffix.lower() != ".png":
            raise ValueError(f"{path}: --report saves a PNG, so end its name in .png")
        io.check_writable(path, None, files.overwrite)


def write_report(path: str | Path | None, files: Files, name: str, before: Array, result: Result) -> None:
    """Draw ``result`` beside the image ``before``, if there is a ``path``. Of several, the first is drawn."""
    if path is not None:
        from .report import save_report

        after = np.asarray(result.image).reshape(-1, *before.shape)[0]
        lines = [*summary([result]).splitlines(), *messages.warned()]
        pictures = before, after, np.asarray(result.psf)
        save_report(Path(path), *pictures, lines, title=name, overwrite=files.overwrite)


def _run(job: _Job, files: Files, task: Task, ndim: Dimensions, counts: bool) -> str:
    """Restore one file in memory, save the results, and return their summary."""
    input_file = InputFile(job.source, files, ndim)
    _check(job, files, input_file)
    numbers, results = input_file.not_blank, {}
    # The part with the most contrast goes first, since it decides the method for all.
    order = sorted(numbers, key=input_file.contrast, reverse=True) if len(numbers) > 1 else numbers
    with reporting(not files.quiet, escape(job.source.name)) as report, one_method():
        for number, progress in shared(order, report):
            part, options = input_file.part(number), input_file.for_task | {"progress": progress or False}
            results[number] = task(part, mask=part.mask, channel_axis=0, **options)
    results = {number: results[number] for number in numbers}
    if job.output is not None:
        methods = (result.params.get(key) for result in results.values() for key in ("method", "restoration"))
        images = {n: np.asarray(result.image) for n, result in results.items()}
        input_file.write(job.output, images, counts=counts or "counts" in methods)
    if job.psf_output is not None:
        input_file.write_psfs(job.psf_output, {n: np.asarray(result.psf) for n, result in results.items()})
    if job.report is not None:
        middle = numbers[len(numbers) // 2]
        write_report(job.report, files, job.source.name, input_file.part(middle).image, results[middle])
    return summary(list(results.values()), input_file.absent)


def _can_stream(job: _Job, files: Files) -> bool:
    to_zarr = job.output is not None and job.output.suffix.lower() == ".zarr"
    needs_whole_image = files.linear or files.report or files.saturation is not None
    if needs_whole_image or not (to_zarr and io.is_zarr(job.source)):
        return False
    stored = io.open_zarr(job.source, axes=files.axes, index=files.index)
    return not (files.auto_mask and "no_data" in stored.metadata)


def _stream(job: _Job, files: Files, stream: Task) -> str:
    """Restore one Zarr into another without loading it, and return the summary."""
    options = files.for_task | {"axes": files.axes, "index": files.index, "mask": files.mask}
    options |= {"dtype": files.dtype, "overwrite": files.overwrite, "progress": not files.quiet}
    return summary([stream(job.source, job.output, **options)])


def with_params(result: Result, chosen: dict[str, Any]) -> Result:
    """``result``, with what the command itself has ``chosen`` ahead of the task's choices."""
    return replace(result, params=chosen | dict(result.params))


def summary(results: list[Result], absent: Array | None = None) -> str:
    """What was chosen and how it ended. The second axis of the ``absent`` pixels is the channels'."""
    # The limit on the iterations and the solver's penalty say little beside the steps that were taken.
    hidden = ("iterations", "penalty", "assumed_noise", "doubt", "sensor", "invalid_pixels")
    chosen = [{k: v for k, v in result.params.items() if k not in hidden} for result in results]
    steps = messages.summary([{"iterations": result.iterations} for result in results])
    lines = [f"chosen: {messages.summary(chosen)}"] if any(chosen) else []
    if sensors := [result.params["sensor"] for result in results if result.params.get("sensor")]:
        listed = [one for sensor in sensors for one in (sensor if isinstance(sensor, list) else [sensor])]
        lines.append(f"sensor: {messages.summary([one for one in listed if one])}")
    if absent is not None and (count := absent.any(1).sum()):
        lines.append(f"left out: {count} transparent or no-data pixel(s)")
    if count := sum(result.params.get("invalid_pixels") or 0 for result in results):
        lines.append(f"left out: {count} value(s) in a frame, a bar or fill; --no-auto-mask uses them")
    lines.append(f"{steps}: {messages.with_flags(Status.worst(r.status for r in results).advice)}")
    return "\n".join(f"  {line}" for line in lines)
