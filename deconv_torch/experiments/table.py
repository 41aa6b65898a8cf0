"""One table of the jobs of a sweep."""

import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ..training.logs import write_csv

_MOST_SHOWN = 6


def row(folder: Path, overrides: Sequence[str], error: Exception | None) -> dict[str, Any]:
    """A job's name, overrides and status, then each single number of its ``metrics.json``."""
    cause = "" if error is None else " ".join(str(error).split()) or type(error).__name__
    head = {"job": folder.name, "overrides": " ".join(overrides), "status": "failed" if cause else "done"}
    metrics = {} if cause else json.loads((folder / "metrics.json").read_bytes())
    return head | dict(_numbers(metrics, "")) | {"error": cause}


def write(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Save ``rows`` as CSV."""
    write_csv(path, [*_columns(rows), "error"], rows)


def lines(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """``rows`` aligned for a terminal, with the first few numbers."""
    columns = _columns(rows)[: 3 + _MOST_SHOWN]
    cells = [columns, *([_text(record.get(name, "")) for name in columns] for record in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, line, widths)).rstrip() for line in cells]


def _columns(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    return list(dict.fromkeys(name for record in rows for name in record if name != "error"))


def _text(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _numbers(node: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, float]]:
    for key, value in node.items():
        if isinstance(value, dict):
            yield from _numbers(value, f"{prefix}{key}.")
        elif isinstance(value, int | float):
            yield f"{prefix}{key}", value
