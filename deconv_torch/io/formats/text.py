"""A matrix of numbers in a text file, as spreadsheets, MATLAB, R and NumPy save it."""

import codecs
import csv
import re
import unicodedata

import numpy as np

from ..image import Array, ImageFile
from .table import Request

Rows = dict[int, list[str]]  # the cells of each line, by its number

_MAX_BYTES = 64 * 2**20
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_MISSING = re.compile(r"[+-]?(nan|inf|n/?a)|#(N/A|[A-Z/0]+[!?]|##+)", re.IGNORECASE)
_COMMENT = re.compile(r"\s*(%|//|#(?!N/A|[A-Z/0]+[!?]|##+\s*[,;\t]))")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def read(request: Request) -> ImageFile:
    path = request.choose([request.path])
    if path.stat().st_size > (limit := min(_MAX_BYTES, request.max_bytes)):
        raise ValueError(f"not an image, and over the limit of {limit:,} bytes for a text matrix")
    numbered = enumerate(_decode(path.read_bytes()).splitlines(), 1)
    lines = {number: line for number, line in numbered if line.strip() and not _COMMENT.match(line)}
    without_words = [line for line in lines.values() if not re.search(r"[^\W\deE]", line)]
    delimiter = _delimiter(without_words or list(lines.values()))
    rows = _without_labels({number: _split(line, delimiter) for number, line in lines.items()})
    matrix = _parse(rows)
    _check_marks(rows, delimiter)
    _check_numbering(matrix)
    return ImageFile(matrix, "YX")


def _decode(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"  # digits are the same in every legacy code page
    text = raw.decode(encoding, errors="replace").rstrip("\x1a")
    if re.search(r"[\x00-\x08]", text):
        raise ValueError("neither an image nor a text matrix; save a workbook or MAT-file as CSV")
    return unicodedata.normalize("NFKC", text).replace("−", "-")


def _delimiter(lines: list[str]) -> str:
    """A comma separates cells only where nothing else does, for it may be the decimal mark."""
    text = "\n".join(line.strip() for line in lines)
    for delimiter in ";\t|":
        if delimiter in text:
            return delimiter
    return "," if "," in text and not re.search(r"\d +[-+\d]", text) else " "


def _split(line: str, delimiter: str) -> list[str]:
    cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _MISSING.fullmatch(cell))


def _is_label(cell: str) -> bool:
    return not _is_value(cell) and not re.match(r"\W*\d", cell)


def _without_labels(rows: Rows) -> Rows:
    """Drop empty rows, titles and headings above the numbers, and margins and row names to their left."""
    items = [(number, cells) for number, cells in rows.items() if cells]
    heading: list[str] = []
    while items and not any(map(_is_value, items[0][1])) and any(_is_label(c) for c in items[0][1] if c):
        heading = items.pop(0)[1]
    if not items:
        raise ValueError("neither an image nor a text matrix: it holds no numbers")
    if len(items) > 1 and _counts(items[0][1][1:]) and not items[0][1][0] and items[1][1][0]:
        heading = items.pop(0)[1]  # pandas numbers its columns
    if heading and not heading[0]:  # an empty corner stands above row names
        names = [cells[0] for _, cells in items]
        items = [(number, cells[1:]) for number, cells in items] if _counts(names) else items
    while all(len(cells) > 1 and _is_label(cells[0]) for _, cells in items):
        items = [(number, cells[1:]) for number, cells in items]
    return dict(items)


def _counts(cells: list[str]) -> bool:
    return bool(cells) and any(cells == [str(n + start) for n in range(len(cells))] for start in (0, 1))


def _parse(rows: Rows) -> Array:
    first, width = min(rows), len(rows[min(rows)])
    for number, cells in rows.items():
        for cell in cells:
            if not _NUMBER.fullmatch(cell) or not np.isfinite(float(cell.replace(",", "."))):
                raise ValueError(f"line {number}: expected a number, found {cell[:40]!r}")
        if len(cells) != width:
            raise ValueError(f"line {number} has {len(cells)} values, but line {first} has {width}")
    return np.array([[float(cell.replace(",", ".")) for cell in cells] for cells in rows.values()])


def _check_marks(rows: Rows, delimiter: str) -> None:
    """Refuse a point or comma that could as well separate thousands as start the decimals."""
    numbered = [(number, cell) for number, cells in rows.items() for cell in cells]
    commas, points = ([(number, cell) for number, cell in numbered if mark in cell] for mark in ",.")
    if commas and points:
        raise ValueError(f"line {commas[0][0]}: {commas[0][1]!r} has a comma, but other numbers have a point")
    doubtful = commas or (points if delimiter == ";" else [])
    if doubtful and all(_GROUPED.fullmatch(cell) for _, cell in doubtful):
        raise ValueError(
            f"line {doubtful[0][0]}: {doubtful[0][1]!r} may hold decimals or thousands; "
            "save it comma-separated, with decimal points and no thousands separators"
        )


def _check_numbering(matrix: Array) -> None:
    """Refuse a first row or column that counts 0, 1, 2, ... beside the fractions of a normalised PSF."""
    for name, (edge, *rest) in (("row", matrix), ("column", matrix.T)):
        counts = len(edge) > 2 and edge[0] in (0, 1) and (np.diff(edge) == 1).all()
        if counts and rest and 0 < np.max(rest) < 1:
            raise ValueError(f"the first {name} looks like numbering, not PSF values; save it without")
