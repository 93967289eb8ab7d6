"""The syntax of an Abaqus input file: keywords with their parameters and data."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from goafem_dolfinx.formats.contents import Unreadable
from goafem_dolfinx.formats.endings import check_ending, cut_off, last_column, open_rows
from goafem_dolfinx.formats.parsing import companion, decoded, numbers, text_of

MESH_KEYWORDS = {"NODE", "ELEMENT", "NSET", "ELSET", "SURFACE"}


@dataclass
class Card:
    """A keyword, its parameters, and the lines of data below it."""

    keyword: str
    options: dict[str, str]
    body: bytes

    def lines(self) -> list[list[str]]:
        """The words on each line."""
        rows = (line.split(",") for line in decoded(self.body).split("\n") if line.strip())
        return [[word.strip().strip('"') for word in row if word.strip()] for row in rows]

    def numbers(self) -> np.ndarray:
        """All its numbers, in order."""
        return numbers(self.body.translate(bytes.maketrans(b",Dd", b" ee")))

    def rows(self) -> list[np.ndarray]:
        """The numbers on each line, where a field that is left blank is zero."""
        lines = filter(None, (line.rstrip(b" \t,") for line in self.body.split(b"\n")))
        filled = (b",".join(word.strip() or b"0" for word in line.split(b",")) for line in lines)
        return [replace(self, body=line).numbers() for line in filled]


def _text(chain: list[Path], notices: list[str]) -> bytes:
    """The last of a chain of includes, without comments, and with its own includes in place."""

    def included(match: re.Match[bytes]) -> bytes:
        return b"\n" + _text(_with_include(chain, decoded(match[1]).strip('"'), notices), notices)

    text = re.sub(rb"\n[ \t]*\*\*[^\n]*", b"", b"\n" + (whole := text_of(chain[-1])))
    if b"**" not in whole[whole.rfind(b"\n") + 1 :]:
        notices += _check_ending(text)
    include = rb'(?i)\n[ \t]*\*include\s*,\s*input\s*=[ \t]*("[^"\n]*"|[^\n,]*)[^\n]*'
    return re.sub(include, included, text)


def _with_include(chain: list[Path], name: str, notices: list[str]) -> list[Path]:
    """The chain and the file that its last includes.

    Abaqus looks for it from the folder of the job, and other programs from that of the includer.
    """
    homes = [home for home in chain if (home.parent / name.replace("\\", "/")).is_file()]
    path, *others = dict.fromkeys(companion(home, name).resolve() for home in homes or chain[:1])
    if others:
        notices.append(f"several folders have a file {name}. As in Abaqus, {path} is included.")
    if path in map(Path.resolve, chain):
        raise Unreadable(f"includes {name} within itself. Delete that *Include.")
    return [*chain, path]


def _check_ending(text: bytes) -> list[str]:
    """Refuse a file whose last line has no line feed and shows signs of a cut."""
    line = text[text.rfind(b"*") + 1 :].upper().partition(b"\n")[0]
    keyword, last = decoded(line.split(b",")[0]), text[text.rfind(b"\n") + 1 :].strip()
    longer = {*MESH_KEYWORDS, "INCLUDE", "SOLID SECTION", "SHELL SECTION"} - {keyword}
    if last.startswith(b"*") and any(whole.startswith(keyword) for whole in longer):
        raise cut_off()
    if keyword not in MESH_KEYWORDS and b"*" in text:
        return []
    if last.endswith(b",") and not re.search(rb"\d *, *\n", text):
        raise cut_off()
    rows = open_rows(text)
    if keyword.endswith("SET") and b"GENERATE" not in line:
        return check_ending(text, [number for row in rows for number in row])
    # The numbers of an element's nodes have no pattern. A wrong one makes the cells misfit.
    return check_ending(text, last_column(rows if keyword == "NODE" or b"." in last else rows[-1:]))


def cards_of(path: Path, notices: list[str]) -> Iterator[Card]:
    """The cards of a file. A keyword's line may go on in the next, after a comma."""
    text = _text([path], notices)
    pieces = re.split(rb"\n[ \t]*\*((?:[^\n]*,[ \t]*\n(?=[ \t]*[A-Za-z][\w ]*=))*[^\n]*)", text)
    for line, body in zip(pieces[1::2], pieces[2::2], strict=True):
        pairs = [word.partition("=")[::2] for word in decoded(line).split(",")]
        options = {
            "".join(key.upper().split()): value.strip().strip('"') for key, value in pairs[1:]
        }
        keyword = "".join(pairs[0][0].upper().split())
        if keyword == "INCLUDE":
            raise ValueError("an *Include does not start with input=")
        if keyword in MESH_KEYWORDS and "INPUT" in options:
            body = _text(_with_include([path], options["INPUT"], notices), notices)
        if keyword == "NODE" and options.get("SYSTEM", "R").upper() != "R":
            raise Unreadable("has nodes that are not in Cartesian coordinates. Export it in those.")
        yield Card(keyword, options, body)


def definitions_first(cards: list[Card]) -> list[Card]:
    """Within each part or instance, the nodes and elements before the sets that may name them."""
    scopes = np.cumsum([card.keyword.removeprefix("END") in ("PART", "INSTANCE") for card in cards])
    first = ("PART", "INSTANCE", "ENDPART", "ENDINSTANCE", "NODE", "ELEMENT")
    later = np.array([card.keyword not in first for card in cards])
    return [cards[i] for i in np.lexsort((later, scopes))]


def node_table(card: Card) -> np.ndarray:
    """The label and three coordinates of each node. Those that a line leaves out are zero."""
    lines = [line.rstrip(b" \t,") for line in card.body.split(b"\n") if line.strip()]
    widths = np.strings.count(np.array(lines), b",") + 1
    values = replace(card, body=re.sub(rb",(?=[ \t]*,)", b",0", b"\n".join(lines))).numbers()
    if widths.sum() != len(values) or widths.min() < 2:
        raise ValueError("a node is not a number and coordinates between commas")
    table = np.zeros((len(lines), widths.max(initial=4)))
    table[np.arange(table.shape[1]) < widths[:, None]] = values
    return table[:, :4]
