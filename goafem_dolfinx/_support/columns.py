"""A small table of measurements, from a CSV file as spreadsheets save it."""

import csv
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from goafem_dolfinx._support import decimal_signs
from goafem_dolfinx._support.decimal_signs import Column, DecimalSigns
from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief, folded, listing, near_file
from goafem_dolfinx._support.text import decode

_UNIT = re.compile(r"\s*(\[.*\]|\(.*\))$")
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum(me)?:?|gesamt:?", re.IGNORECASE)


class Columns(NamedTuple):
    """The rows of a table.

    Attributes:
        lines: The line of each row in the file.
        numbers: The columns of numbers that it has. An empty cell of an optional one is NaN.
        names: The column ``name``, or else empty texts.
        notes: What the user should know of how it was read.
    """

    lines: list[int]
    numbers: dict[str, np.ndarray]
    names: list[str]
    notes: list[str]


def read_columns(path: Path, key: str, needed: Sequence[str], optional: Sequence[str]) -> Columns:
    """Some columns, by their headings in any letter case and with any unit. Others are left out.

    Raises:
        InputError: Starting with ``key`` and the path.
    """
    try:
        if (data := path.read_bytes()).startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise InputError("this is a workbook. Save it as CSV.")
        text = unicodedata.normalize("NFKC", decode(data)).replace("\N{MINUS SIGN}", "-")
        return _columns(re.sub("[\ufeff\u200b]", "", text).split("\n"), needed, optional)
    except OSError as error:
        raise InputError(f"{key}: {path}: {error.strerror}.{near_file(path)}") from None
    except (InputError, csv.Error) as error:
        raise InputError(f"{key}: {path}: {error}") from None


def refuse_totals(line: int, cells: Iterable[str], columns: Iterable[np.ndarray]) -> None:
    """Refuse a table's last row if it is labelled as a total, and is one in any column."""
    label = next(filter(_TOTAL.fullmatch, cells), None)
    if label and any(math.isclose(v[-1], v[:-1].sum(), rel_tol=0.01) for v in columns):
        raise InputError(f"line {line}, {brief(label)}, sums the rows above it. Remove it.")


def _columns(lines: list[str], needed: Sequence[str], optional: Sequence[str]) -> Columns:
    start, delimiter, header = _header(lines, needed)
    reader = csv.reader(
        (line + "\n" for line in lines[start:]),
        delimiter=delimiter,
        strict=True,
        skipinitialspace=True,
    )
    rows = dict((start + reader.line_num, [*map(str.strip, row)]) for row in reader)
    width = len(header)
    rows = {line: row for line, row in rows.items() if any(row) and not _is_comment(row, width)}
    if not rows:
        raise InputError("it has a header, but no rows.")
    for line, row in rows.items():
        if any(row[width:]) or not any(row[1:] or [width == 1]):
            raise InputError(
                f"line {line} has {len(row)} cell(s), and the header {width}. If numbers have "
                "decimal commas, separate the columns by semicolons."
            )
        row += [""] * (width - len(row))
    signs, numbers = DecimalSigns(), {}
    for name in (name for name in (*needed, *optional, "name") if name in header):
        if header.count(name) > 1:
            raise InputError(f"it has the column {name} twice. Remove or rename one.")
        column = Column(name, list(rows), [row[header.index(name)] for row in rows.values()])
        if name == "name":
            continue
        numbers[name] = decimal_signs.values(column.cells)
        is_bad = ~np.isfinite(numbers[name]) & ((name in needed) | np.array(column.cells, bool))
        if is_bad.any():
            raise InputError(
                f"{column.place(int(is_bad.argmax()))} is no number. Mend or remove it."
            )
        signs.see(column, np.isfinite)
    refuse_totals(*next(reversed(rows.items())), numbers.values())
    names = [row[header.index("name")] if "name" in header else "" for row in rows.values()]
    return Columns(list(rows), numbers, names, signs.conclude(delimiter))


def _is_comment(row: list[str], width: int) -> bool:
    """A name may start with # too, but its row has all its cells."""
    return row[0].startswith("#") and (len(row) < width or not any(row[1:]) or row[0][1:2] == " ")


def _header(lines: list[str], needed: Sequence[str]) -> tuple[int, str, list[str]]:
    """The number of the first line that has the needed headings, its delimiter, and its cells."""
    best: list[str] = []
    for number, line in enumerate(lines[:50], start=1):
        for delimiter in "\t;|, ":
            cells = next(
                csv.reader([line.strip(" #")], delimiter=delimiter, skipinitialspace=True), []
            )
            header = [folded(_UNIT.sub("", cell.strip())) for cell in cells]
            if set(needed) <= set(header):
                return number, delimiter, header
            best = max(best, header, key=lambda found: len(set(needed) & set(found)))
    missing = [name for name in needed if name not in best]
    found = f" Its header has {brief(', '.join(best))}." if best else ""
    raise InputError(
        f"it has no column {listing(missing)}.{found} It needs a header with {listing(needed)}."
    )
