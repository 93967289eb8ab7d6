"""From the bytes of a user's file to its text."""

import json

from bs4 import UnicodeDammit


def decode(data: bytes) -> str:
    """The text in some bytes, with plain line feeds, and without marks at its start and end.

    The encoding is the first that fits of Unicode's, Windows' western code page and Latin-1.
    Nothing is guessed from the statistics of letters, which fail on short files and on numbers.
    """
    encodings = [json.detect_encoding(data), "cp1252", "latin-1"]
    text = (data and UnicodeDammit(data, user_encodings=encodings).unicode_markup) or ""
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a\0")
