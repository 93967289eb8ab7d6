"""Telling a last line without a line feed from one that was cut off within a number."""

import re
from collections import Counter
from collections.abc import Sequence

from goafem_dolfinx.formats.contents import Unreadable

# So many bytes at the end of a file, about a thousand lines, are searched for a pattern.
_TAIL = 2**16
# Fewer numbers than this show no pattern.
_PATTERN = 4
# Numbers of at least this many characters were written to full precision.
_LONG = 7


def open_rows(text: bytes) -> list[list[bytes]]:
    """The last rows of numbers after the last keyword, if no line feed ends them."""
    tail = re.split(rb"(?:\A|\n)[ \t]*[A-Za-z*#][^\n]*", text[-_TAIL:])[-1]
    rows = [line.replace(b",", b" ").split() for line in tail.split(b"\n")]
    return [row for row in rows[len(text) > _TAIL :] if row] if rows[-1] else []


def last_column(rows: list[list[bytes]]) -> list[bytes]:
    """The last numbers of the rows of the last table, which all have one length."""
    start = max((i for i, row in enumerate(rows) if len(row) != len(rows[-1])), default=-1)
    return [row[-1] for row in rows[start + 1 :]]


def check_ending(text: bytes, series: Sequence[bytes]) -> list[str]:
    """Refuse a text whose last number looks cut short; give a notice if it only could be.

    Args:
        text: A file in a format that has no end mark.
        series: The file's last numbers of one kind, such as a column. The very last looks cut short
            if it is new among them, and is the start of one that was to be expected, or shorter
            than their width or their order allows.
    """
    if not series or text[-1:].isspace():
        return []
    *earlier, last = series
    counts = Counter(earlier)
    if earlier and last not in counts:
        repetitive = 10 * list(counts.values()).count(1) <= len(earlier)
        expected = counts if repetitive else earlier[-1:]
        if any(counts[number] > 1 and number.startswith(last) for number in expected):
            raise cut_off()
        whole = [int(number) for number in earlier if number.isdigit()]
        ascending = len(whole) == len(earlier) and whole == sorted(set(whole))
        widths = [len(number.lstrip(b"+-")) for number in (earlier[-1:] if ascending else earlier)]
        regular = len(set(widths)) == 1 or min(widths) >= _LONG
        if regular and len(earlier) >= _PATTERN and len(last.lstrip(b"+-")) < min(widths):
            raise cut_off()
    return ["its last line has no line feed, and is taken to be whole."]


def cut_off() -> Unreadable:
    """The refusal of a file whose last line shows signs of a cut."""
    return Unreadable(
        "seems cut off within its last line. Copy or export it again; if it is whole, add a line "
        "break at its end."
    )


def check_table(text: bytes) -> list[str]:
    """Check the ending of a file that ends with a table, as :func:`check_ending` does."""
    return check_ending(text, last_column(open_rows(text)))
