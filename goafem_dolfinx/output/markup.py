"""Pieces of an HTML page. Every string that they are given is text, and is escaped."""

import base64
import html
from collections.abc import Iterable, Sequence


def tag(name: str, text: str, style: str = "") -> str:
    """An element that holds text."""
    attributes = f' class="{style}"' if style else ""
    return f"<{name}{attributes}>{html.escape(text)}</{name}>"


def table(header: Sequence[str], rows: Iterable[Sequence[str]], style: str = "") -> str:
    """A table of numbers."""
    lines = ["".join(tag("th", text) for text in header)]
    lines += ["".join(tag("td", text) for text in row) for row in rows]
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f'<div class="{f"scroll {style}".strip()}"><table>{body}</table></div>'


def facts(pairs: Iterable[tuple[str, str]]) -> str:
    """A table of titles and their lines."""
    rows = "".join(f"<tr>{tag('th', title)}{tag('td', line)}</tr>" for title, line in pairs)
    return f'<table class="facts">{rows}</table>'


def figure(png: bytes | None, title: str, caption: str) -> str:
    """A picture that the page itself holds, if there is one."""
    if png is None:
        return ""
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    image = f'<img alt="{html.escape(title)}" src="{source}">'
    return f"<figure>{image}{tag('figcaption', caption)}</figure>"


def folded(title: str, content: str) -> str:
    """Some markup that opens on a click."""
    return f"<details>{tag('summary', title)}{content}</details>"
