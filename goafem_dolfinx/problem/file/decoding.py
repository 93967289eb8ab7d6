"""From the bytes of a problem file to its tables."""

import re
import tomllib
from pathlib import Path
from typing import Any

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief, near_file
from goafem_dolfinx._support.text import decode
from goafem_dolfinx.expressions.syntax import DECIMAL_COMMA

#: A problem file is written by hand. These limits keep any other file from costing much time.
MAX_BYTES = 2**20
MAX_NESTING = 32
SETUPS = Path(__file__).with_name("setups")

_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^\\]|\\.?)*?(?:"{3,5}|\Z)' r"|'''.*?(?:'{3,5}|\Z)"
    r'|"(?:[^"\\\n]|\\[^\n])*"?' r"|'[^'\n]*'?|#[^\n]*",
    re.DOTALL,
)  # fmt: skip
_HINTS = (
    (r"^\s*```", "Remove the lines with backticks, which only frame code in Markdown."),
    (r"[“”„‘’]", 'Use straight quotes, as in "square".'),  # noqa: RUF001
    (r"(?![\x00-\x7f])\w[\w.]*\s*[]=]", 'Put a name with such letters in quotes, as in "κ" = ...'),
    (r"\d,\d", DECIMAL_COMMA),
    (r"\d[ '’\u00a0\u202f]\d", "Write numbers without a thousands separator."),  # noqa: RUF001
    (r"(?<!\d)\.\d|\d\.(?!\d)", "Put digits on both sides of a decimal point, as in 0.5 or 1.0."),
    (r"= *(True|TRUE|False|FALSE)", "Write true and false in lower case."),
    (r"^\s*(;|//|%)", "Start comments with #."),
    (r"\w\"* *:", "Write key = value, with an equals sign."),
    (r"=.*[^\W\d]|=.*[-+*/^−]", 'Put names and expressions in quotes, as in mean = "1 + x".'),
)


def locate(name: str | Path) -> Path:
    """The path of a problem file, or of the packaged problem of that name."""
    path = Path(name)
    packaged = {setup.stem: setup for setup in SETUPS.glob("*.toml")}
    if str(name).lower() in packaged and not path.is_file():
        return packaged[str(name).lower()]
    return path


def read_text(path: Path) -> str:
    """The text of a problem file."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        packaged = sorted(setup.stem for setup in SETUPS.glob("*.toml"))
        raise InputError(
            f"there is no such problem file.{near_file(path, '*.toml')} Write one with "
            f"'goafem init', or name a packaged problem: {', '.join(packaged)}."
        ) from None
    except OSError as error:
        raise InputError(f"{error.strerror}. Name a problem file that can be read.") from None
    if data.startswith(b"$MeshFormat") or _has_mesh_suffix(path):
        raise InputError("this is a mesh. Name it in a problem file, as file under [mesh].")
    if len(data) > MAX_BYTES:
        raise InputError(
            f"the file is larger than the limit of {MAX_BYTES // 2**20} MiB. "
            "State a problem of this size in Python."
        )
    return decode(data)


def _has_mesh_suffix(path: Path) -> bool:
    if path.suffix == ".toml":
        return False
    from goafem_dolfinx.formats.reading import SUFFIXES  # The readers are slow to load.

    return path.suffix.lower() in SUFFIXES


def read_tables(text: str) -> dict[str, Any]:
    """The tables of a problem file's text."""
    bare = _STRING_OR_COMMENT.sub(_blank, text)
    too_deep = InputError(f"tables or lists are nested more than {MAX_NESTING} deep. Flatten them.")
    if any(piece.count(".") > MAX_NESTING for piece in re.split(r"[\n=,]", bare)):
        raise too_deep
    depth = 0
    for bracket in re.findall(r"[][{}]", bare):
        depth = depth + 1 if bracket in "[{" else max(depth - 1, 0)
        if depth > MAX_NESTING:
            raise too_deep
    try:
        tables = tomllib.loads(text.replace("\N{NO-BREAK SPACE}", " "))
    except ValueError as error:
        raise InputError(_explain(str(error), text, bare)) from None
    _check_commas(text, bare)
    return tables


def _blank(match: re.Match[str]) -> str:
    """A string emptied, or a comment removed, on as many lines as before."""
    return "" if match[0].startswith("#") else '""' + "\n" * match[0].count("\n")


def _line(text: str, index: int) -> str:
    return f"line {index + 1}, {brief(text.split('\n')[index].strip())}"


def _explain(message: str, text: str, bare: str) -> str:
    """The message of the TOML parser, with the line and its likely cause."""
    match = re.search(r" \(at line (\d+), column \d+\)", message)
    if match is None:
        return f"this is not valid TOML ({message[:100]}). Look for an open quote or bracket."
    index, reason = int(match[1]) - 1, message[: match.start()][:100]
    hints = (hint for pattern, hint in _HINTS if re.search(pattern, bare.split("\n")[index][:500]))
    if "\\" in text.split("\n")[index]:
        hint = "Write paths with forward slashes."
    elif "overwrite" in reason or "twice" in reason or "Duplicate" in reason:
        hint = "Give each key and each section once."
    elif (line := bare.split("\n")[index]).count("{") > line.count("}"):
        hint = "Keep a table in braces on one line, or make it a section, as in [boundary.robin]."
    elif "inline table" in reason or "initial character" in reason:
        hint = next(hints, "Keep a table in braces on one line, with no comma at its end.")
    else:
        hint = next(hints, "Write [section] or key = value, with quotes and brackets closed.")
    return f"{_line(text, index)}: this is not valid TOML ({reason}). {hint}"


def _check_commas(text: str, bare: str) -> None:
    """Refuse a list such as [0,5, 0,25], which TOML would take for four whole numbers."""
    for match in re.finditer(r"\[[^][]*\]", bare):
        items = re.split(r",\s+", match[0][1:-1].strip())
        if len(items) > 1 and any(re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?,?", i) for i in items):
            raise InputError(
                f"{_line(text, bare.count('\n', 0, match.start()))}: the commas are ambiguous. "
                f"{DECIMAL_COMMA} Put a space after each comma between entries."
            )
