"""From the bytes of a user's file to its text."""

import json

from bs4.dammit import EncodingDetector, UnicodeDammit


def decode(data: bytes) -> str:
    """The text in some bytes, with plain line feeds, and without marks at its start and end.

    The encoding is the first that fits of Unicode's, the one that XML declares, Windows' western
    code page and Latin-1. The statistics of letters are not asked: they fail on short files.
    """
    declared = EncodingDetector.find_declared_encoding(data) or "cp1252"
    encodings = [json.detect_encoding(data), declared, "cp1252", "latin-1"]
    text = (data and UnicodeDammit(data, user_encodings=encodings).unicode_markup) or ""
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a\0")
