"""From the bytes of a user's file to its text."""

import json

from bs4.dammit import EncodingDetector, UnicodeDammit

#: What a byte that is not UTF-8 stands for: its character in Windows' western code page.
_WESTERN = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}


def decode(data: bytes) -> str:
    """The text in some bytes, with plain line feeds, and without marks at its start and end.

    The encoding is one of Unicode's, or the one that XML declares. Any other file is UTF-8 with
    western bytes, since editors leave both in one file. The statistics of letters are not asked:
    they fail on short files.
    """
    if not data:
        return ""
    encodings = [
        json.detect_encoding(data),
        EncodingDetector.find_declared_encoding(data) or "utf-8",
    ]
    found = UnicodeDammit(data, user_encodings=[*encodings, "latin-1"])
    text = found.unicode_markup or ""
    if found.original_encoding == "latin-1":
        text = data.decode(errors="surrogateescape").translate(_WESTERN)
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a\0")
