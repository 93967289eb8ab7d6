"""Values of the parameters in a CSV file, as spreadsheets and scripts save it."""

import csv
import io
import re
import unicodedata
from functools import partial
from pathlib import Path

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief, listing, near_file
from goafem_dolfinx._support.text import decode
from goafem_dolfinx.results.inputs import Inputs

_UNIT = re.compile(r"(.*?)\s*(?:\[(.*)\]|\((.*)\))")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_SPREADSHEET_ERROR = re.compile(r"#([A-Z][A-Z/0]+[!?]|N/?[AVDB]|#+(?=[,;\t]))([,;\t|]|$)")

type Rows = list[tuple[int, list[str]]]


def read_parameters(path: Path, inputs: Inputs = Inputs()) -> tuple[np.ndarray, list[str]]:  # noqa: B008
    """A row for each sample and a column for each parameter; and notes for the user.

    A header names the columns in any order, and parameters without one have their default. With no
    header, or one that numbers them as pandas does, the columns are the parameters in order.
    """
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.{near_file(path)} Name a CSV file.") from None
    try:
        if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise InputError("this is a workbook. Save it as CSV.")
        return _table(_rows(decode(data), inputs), inputs)
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def _heading(cell: str, inputs: Inputs) -> tuple[int | None, str | None]:
    """The parameter that a cell such as ``wool [W/(m K)]`` names, if any, and the unit it gives."""
    match = _UNIT.fullmatch(cell)
    return inputs.position(match[1] if match else cell), match and (match[2] or match[3])


def _is_name(cell: str, inputs: Inputs) -> bool:
    return _heading(cell, inputs)[0] is not None


def _advice(inputs: Inputs) -> str:
    numbered = ["y1", "y2", "..."] if inputs.count != len(inputs.named) else []
    return f"Name the columns {listing([*inputs.named, *numbered])} in a header line."


def _rows(text: str, inputs: Inputs) -> Rows:
    """The line number and the cells of each row that is neither blank nor a comment."""
    lines = [_plain(line, inputs) for line in unicodedata.normalize("NFKC", text).split("\n")]
    # A title may hold any sign, so the header decides, or else the last line.
    telling = next((line for line in lines if _is_header(line, inputs)), None)
    last = next((line for line in reversed(lines) if line.strip()), "")
    unquoted = re.sub(r'"[^"]*"', '""', telling or last)
    delimiter = next((sign for sign in "\t;|" if sign in unquoted), None)
    if delimiter is None:
        spaced = len(re.sub(r"\s*[\[(].*[\])]", "", unquoted).split()) > 1 and not re.search(
            r",\s|\s,", unquoted
        )
        delimiter = " " if spaced and "," not in unquoted else ","
    stream = io.StringIO("\n".join(line.strip(" ") for line in lines))
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
    rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    return [(line, cells) for line, cells in rows if any(cells)]


def _is_header(line: str, inputs: Inputs) -> bool:
    """Whether a line has a cell such as y1, or is nothing but such names."""
    cells, words = [cell.strip(' "') for cell in re.split("[\t;|,]", line)], line.split()
    named = partial(_is_name, inputs=inputs)
    return any(map(named, cells)) or bool(words and all(map(named, words)))


def _plain(line: str, inputs: Inputs) -> str:
    """A line without a comment. NumPy's savetxt puts the header in one."""
    line = line.replace("\N{MINUS SIGN}", "-").replace("\ufeff", "").replace("\u200b", "")
    if not line.lstrip().startswith("#") or _SPREADSHEET_ERROR.match(line.lstrip()):
        return "" if re.fullmatch(r'"?sep=."?', line) else line
    rest = line.lstrip("# ")
    first = re.split(r"[\t;|,]", rest)[0].strip(' "')
    starts = any(_is_name(word, inputs) for word in (first, *first.split()[:1]))
    return rest if starts and _is_header(rest, inputs) else ""


def _table(rows: Rows, inputs: Inputs) -> tuple[np.ndarray, list[str]]:
    is_name = partial(_is_name, inputs=inputs)
    start = next((k for k, (_, row) in enumerate(rows) if any(map(is_name, row))), None)
    if start is None:
        (header, rows, notes), advice = _unnamed(rows, inputs), f" {_advice(inputs)}"
    else:
        header, notes, advice = rows[start][1], [], ""
        for line, cells in rows[:start]:
            if _width(cells) == _width(header) and all(map(_is_number, filter(None, cells))):
                notes.append(f"line {line} is above the header, and is not taken for a sample.")
        rows = [row for row in rows[start + 1 :] if row[1] != header]
    named = _columns(header, inputs)
    if not rows:
        raise InputError("it has no values. Give a row for each sample.")
    width = _width(header)
    y = inputs.padded(np.zeros((len(rows), 0)), max(max(named.values()) + 1, len(inputs.named)))
    for values, (line, cells) in zip(y, rows, strict=True):
        if any(cells[width:]):
            raise InputError(
                f"line {line} has more cells than the header. Write decimals with a point, or "
                "separate the cells with semicolons."
            )
        for k, m in named.items():
            cell = cells[k] if k < len(cells) else ""
            values[m] = float(cell.replace(",", ".")) if _is_number(cell) else np.nan
    for k, m in named.items():
        if (bad := np.flatnonzero(np.isnan(inputs.germ(m, y[:, m])))).size:
            line, cells = rows[bad[0]]
            raise InputError(
                f"line {line}, {inputs.name(m)}: give {inputs.wanted(m)}, not "
                f"{brief(cells[k] if k < len(cells) else '')}.{advice}"
            )
    if others := [cell for k, cell in enumerate(header) if cell and k not in named]:
        notes.append(f"these columns are not parameters: {listing(map(brief, others))}.")
    if missing := [name for m, name in enumerate(inputs.named) if m not in named.values()]:
        notes.append(f"these have no column, and are at their medians: {listing(missing)}.")
    return y, notes


def _columns(header: list[str], inputs: Inputs) -> dict[int, int]:
    """The parameter in each column that has one."""
    named: dict[int, int] = {}
    for k, cell in enumerate(header):
        m, unit = _heading(cell, inputs)
        if m is None:
            continue
        if m < 0 or m in named.values():
            raise InputError("name each parameter once, and count the numbered ones from y1.")
        own = unicodedata.normalize("NFKC", inputs.unit(m) or "")
        if unit and own and "".join(unit.split()) != "".join(own.split()):
            raise InputError(
                f"the column {brief(cell)} is not in the unit of {inputs.label(m)}, and nothing is "
                "converted. Give it in that unit."
            )
        named[k] = m
    return named


def _unnamed(rows: Rows, inputs: Inputs) -> tuple[list[str], Rows, list[str]]:
    """A header for a table that names no parameter, the rows that are samples, and notes."""
    width = max((_width(cells) for _, cells in rows), default=0)
    names = [inputs.name(m) for m in range(width)]
    if len(rows) < 2:
        return names, rows, []
    line, first = rows[0]
    rest, labels = [row for row in rows[1:] if row[1] != first], first[: _width(first)]
    counted = [cells[0] for _, cells in rest] == [str(k) for k in range(len(rest))]
    if counted and len(labels) == width - 1:  # With spaces between cells, an empty one is lost.
        labels = ["", *labels]
    indexed = not _is_number(labels[0])
    labels = labels[indexed:]
    from_0, from_1 = ([str(k) for k in range(start, start + len(labels))] for start in (0, 1))
    if len(labels) + indexed == width and labels and labels in (from_0, from_1) and rest:
        certain = indexed or any(np.isnan(inputs.germ(m, int(k))) for m, k in enumerate(labels))
        if certain or (labels == from_0 and _is_over_decimals(line, rest, inputs)):
            note = f"line {line} is taken for a header that numbers the columns"
            note += ", and the first column for an index." if indexed else f". {_advice(inputs)}"
            return [""] * indexed + names[: len(labels)], rest, [note]
    notes = []
    if all(map(str.isdecimal, first)) and len(set(first)) == len(first):
        notes.append(f"there is no header, so line {line} is taken for a sample.")
    if width > 1 and [cells[0] for _, cells in rows] == ["0", "1"]:
        notes.append(
            f"there is no header, so the first column is taken for {names[0]}, not for an index."
        )
    return names, rows, notes


def _is_over_decimals(line: int, rows: Rows, inputs: Inputs) -> bool:
    """Whether a line of 0 and 1 is a header: a program writes a column of decimals all alike."""
    whole = [[cell.lstrip("+-").isdecimal() for cell in cells] for _, cells in rows]
    if all(map(all, whole)):
        raise InputError(
            f"line {line} could be a sample, or the numbers of the columns. {_advice(inputs)}"
        )
    return all(row == whole[0] for row in whole)


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.replace(",", ".")))


def _width(cells: list[str]) -> int:
    return max((k + 1 for k, cell in enumerate(cells) if cell), default=0)
