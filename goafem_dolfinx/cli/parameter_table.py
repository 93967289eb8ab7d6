"""Values of the parameters in a CSV file, as spreadsheets and scripts save it."""

import csv
import math
import re
import unicodedata
from array import array
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import batched, chain, islice, zip_longest
from pathlib import Path
from typing import BinaryIO

import numpy as np

from goafem_dolfinx._support.columns import refuse_totals
from goafem_dolfinx._support.decimal_signs import Column, DecimalSigns, value, values
from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief, listing, near_file
from goafem_dolfinx._support.text import decode
from goafem_dolfinx.results.inputs import Inputs

_UNIT = re.compile(r"(.*?)\s*(?:\[(.*)\]|\((.*)\))")
_SPREADSHEET_ERROR = re.compile(r"#([A-Z][A-Z/0]+[!?]|N/?[AVDB]|#+(?=[,;\t]))([,;\t|]|$)")
#: So many rows are held as text at a time. The first of them decide the header and the delimiter.
_BLOCK = 1000

type Row = tuple[int, list[str]]
type Rows = list[Row]


def read_parameters(path: Path, inputs: Inputs = Inputs()) -> tuple[np.ndarray, list[str]]:  # noqa: B008
    """A row for each sample and a column for each parameter; and notes for the user.

    A header names the columns in any order, and parameters without one have their default. With no
    header, or one that numbers them as pandas does, the columns are the parameters in order.
    """
    try:
        with path.open("rb") as file:
            return _table(*_rows(_lines(file), inputs), inputs)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.{near_file(path)} Name a CSV file.") from None
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def _lines(file: BinaryIO) -> Iterator[str]:
    """A file's lines, from a megabyte at a time."""
    if (data := file.read(2**20)).startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("this is a workbook. Save it as CSV.")
    while data:
        # Where characters have zero bytes, the byte of a line feed is no place to cut.
        text = decode(data + (file.read() if b"\0" in data else file.readline()))
        yield from (line[0].removesuffix("\n") for line in re.finditer(r".*\n|.+", text))
        data = file.read(2**20)


def _heading(cell: str, inputs: Inputs) -> tuple[int | None, str | None]:
    """The parameter that a cell such as ``wool [W/(m K)]`` names, if any, and the unit it gives."""
    match = _UNIT.fullmatch(cell)
    if (name := match[1] if match else cell) in ("q", "u"):  # Our own columns, and not Q or U.
        return None, None
    return inputs.position(name), match and (match[2] or match[3])


def _is_name(cell: str, inputs: Inputs) -> bool:
    return _heading(cell, inputs)[0] is not None


def _advice(inputs: Inputs) -> str:
    numbered = ["y1", "y2", "..."] if inputs.count != len(inputs.named) else []
    return f"Name the columns {listing([*inputs.named, *numbered])} in a header line."


def _rows(lines: Iterable[str], inputs: Inputs) -> tuple[Iterator[Row], str]:
    """The line number and the cells of each row that is no blank or comment; and the delimiter."""
    plain, head, filled = (_plain(line, inputs) for line in lines), [], 0
    while filled < _BLOCK and (line := next(plain, None)) is not None:
        head.append(line)
        filled += bool(line.strip())
    # A title may hold any sign, so the header decides, or else a late line.
    telling = next((line for line in head if _is_header(line, inputs)), None)
    last = next((line for line in reversed(head) if line.strip()), "")
    unquoted = re.sub(r'"[^"]*"', '""', telling or last)
    delimiter = next((sign for sign in "\t;|" if sign in unquoted), None)
    if delimiter is None:
        spaced = len(re.sub(r"\s*[\[(].*[\])]", "", unquoted).split()) > 1 and not re.search(
            r",\s|\s,", unquoted
        )
        delimiter = " " if spaced and "," not in unquoted else ","
    stream = (line.strip(" ") + "\n" for line in chain(head, plain))
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
    rows = ((reader.line_num, [*map(str.strip, row)]) for row in reader)
    return (row for row in rows if any(row[1])), delimiter


def _is_header(line: str, inputs: Inputs) -> bool:
    """Whether a line has a cell such as y1, or is nothing but such names."""
    cells, words = [cell.strip(' "') for cell in re.split("[\t;|,]", line)], line.split()
    named = partial(_is_name, inputs=inputs)
    return any(map(named, cells)) or bool(words and all(map(named, words)))


def _plain(line: str, inputs: Inputs) -> str:
    """A line without a comment. NumPy's savetxt puts the header in one."""
    line = unicodedata.normalize("NFKC", line)
    line = line.replace("\N{MINUS SIGN}", "-").replace("\ufeff", "").replace("\u200b", "")
    if not line.lstrip().startswith("#") or _SPREADSHEET_ERROR.match(line.lstrip()):
        return "" if re.fullmatch(r'"?sep=."?', line) else line
    rest = line.lstrip("# ")
    first = re.split(r"[\t;|,]", rest)[0].strip(' "')
    starts = any(_is_name(word, inputs) for word in (first, *first.split()[:1]))
    return rest if starts and _is_header(rest, inputs) else ""


def _table(rows: Iterator[Row], delimiter: str, inputs: Inputs) -> tuple[np.ndarray, list[str]]:
    head, is_name = list(islice(rows, _BLOCK)), partial(_is_name, inputs=inputs)
    start = next((k for k, (_, row) in enumerate(head) if any(map(is_name, row))), None)
    if start is None:
        (header, is_numbered, notes), advice = _unnamed(head, inputs), f" {_advice(inputs)}"
        repeated = head[0][1] if is_numbered else None
    else:
        header, notes, advice = head[start][1], [], ""
        for line, cells in head[:start]:
            if _width(cells) == _width(header) and all(map(_is_number, filter(None, cells))):
                notes.append(f"line {line} is above the header, and is not taken for a sample.")
        repeated = header
    named, signs = _columns(header, inputs), DecimalSigns()
    samples = (row for row in chain(head[start:], rows) if row[1] != repeated)
    y, fault = _numbers(samples, header, named, signs, inputs)
    # A number that is out of range may only have been misread, so its sign comes first.
    notes += signs.conclude(delimiter if _width(header) > 1 else None)
    if fault:
        raise InputError(fault + advice)
    if others := [cell for k, cell in enumerate(header) if cell and k not in named]:
        notes.append(f"these columns are not parameters: {listing(map(brief, others))}.")
    if missing := [name for m, name in enumerate(inputs.named) if m not in named.values()]:
        notes.append(f"these have no column, and are at their medians: {listing(missing)}.")
    return y, notes


def _numbers(
    rows: Iterator[Row],
    header: list[str],
    named: dict[int, int],
    signs: DecimalSigns,
    inputs: Inputs,
) -> tuple[np.ndarray, str | None]:
    """The parameters' values in some rows, and a message on a cell that has no possible one."""
    width, count = _width(header), max(max(named.values(), default=0) + 1, len(inputs.named))
    numbers, fault = array("d"), None
    for block in batched(rows, _BLOCK):
        if long := [line for line, cells in block if any(cells[width:])]:
            raise InputError(
                f"line {long[0]} has more cells than the header. Write decimals with a point and "
                "thousands without a comma, or separate the cells with semicolons."
            )
        lines, texts = zip(*block, strict=True)
        y = inputs.padded(np.zeros((len(block), 0)), count)
        for k, (heading, *cells) in enumerate(zip_longest(header, *texts, fillvalue="")):
            if (m := named.get(k)) is None:
                signs.see_other(Column(heading or f"column {k + 1}", lines, cells))
                continue
            y[:, m] = values(cells)
            signs.see(Column(inputs.name(m), lines, cells), partial(_is_possible, inputs, m))
            if not fault and (bad := np.flatnonzero(~_is_possible(inputs, m, y[:, m]))).size:
                fault = (
                    f"line {lines[bad[0]]}, {inputs.name(m)}: give {inputs.wanted(m)}, not "
                    f"{brief(cells[bad[0]])}."
                )
        numbers.frombytes(y.tobytes())
    if not numbers:
        raise InputError("it has no values. Give a row for each sample.")
    y = np.frombuffer(numbers).reshape(-1, count)
    refuse_totals(lines[-1], texts[-1], (y[:, m] for m in named.values()))
    return y, fault


def _is_possible(inputs: Inputs, m: int, numbers: np.ndarray) -> np.ndarray:
    return ~np.isnan(inputs.germ(m, numbers))


def _columns(header: list[str], inputs: Inputs) -> dict[int, int]:
    """The parameter in each column that has one."""
    named: dict[int, int] = {}
    for k, cell in enumerate(header):
        m, unit = _heading(cell, inputs)
        if m is None:
            continue
        if m < 0 or m in named.values():
            raise InputError("name each parameter once, and count the numbered ones from y1.")
        expected = unicodedata.normalize("NFKC", inputs.unit(m) or "")
        if unit and expected and _spellings(unit).isdisjoint(_spellings(expected)):
            raise InputError(
                f"the column {brief(cell)} is not in the unit of {inputs.label(m)}, and nothing is "
                "converted. Give it in that unit."
            )
        named[k] = m
    return named


def _spellings(unit: str) -> set[str]:
    """A unit without blanks, as written and in lower case. Milli and mega stay apart."""
    lower = re.sub(r"(?![mM][^\W\d_]).", lambda letter: letter[0].lower(), unit)
    return {"".join(spelling.split()) for spelling in (unit, lower)}


def _unnamed(rows: Rows, inputs: Inputs) -> tuple[list[str], bool, list[str]]:
    """A header for a table that names no parameter, whether its first row is one, and notes."""
    width = max((_width(cells) for _, cells in rows), default=0)
    names = [inputs.name(m) for m in range(width)]
    if len(rows) < 2:
        return names, False, []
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
            return [""] * indexed + names[: len(labels)], True, [note]
    notes = []
    if all(map(str.isdecimal, first)) and len(set(first)) == len(first):
        notes.append(f"there is no header, so line {line} is taken for a sample.")
    if width > 1 and [cells[0] for _, cells in rows] == ["0", "1"]:
        notes.append(
            f"there is no header, so the first column is taken for {names[0]}, not for an index."
        )
    return names, False, notes


def _is_over_decimals(line: int, rows: Rows, inputs: Inputs) -> bool:
    """Whether a line of 0 and 1 is a header: a program writes a column of decimals all alike."""
    whole = [[cell.lstrip("+-").isdecimal() for cell in cells] for _, cells in rows]
    if all(map(all, whole)):
        raise InputError(
            f"line {line} could be a sample, or the numbers of the columns. {_advice(inputs)}"
        )
    return all(row == whole[0] for row in whole)


def _is_number(cell: str) -> bool:
    return not math.isnan(value(cell))


def _width(cells: list[str]) -> int:
    return max((k + 1 for k, cell in enumerate(cells) if cell), default=0)
