"""From the bytes of a user's file to its text."""

import codecs
import json

#: The character of each byte in Windows' western code page. Its five gaps are filled from Latin-1.
_WESTERN = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))


def decode(data: bytes) -> str:
    """The text in some bytes, with plain line feeds, and without marks at its start and end.

    The encoding is UTF-8, UTF-16 or UTF-32. A byte that is not valid in it is a western character,
    since editors leave both in one file. Libraries that guess an encoding pick one for the whole
    file, and ``UnicodeDammit.detwingle`` takes a western é for the start of a character in UTF-8.
    """
    text = data.decode(json.detect_encoding(data), errors="goafem-western")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a\0")


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("latin-1").translate(_WESTERN), error.end


codecs.register_error("goafem-western", _as_western)
