"""A byte means the same in every file that is read, however short the file is."""

import pytest

from goafem_dolfinx._support.text import decode
from goafem_dolfinx.formats.parsing import xml_root

UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-32"]
UNICODE += [f"utf-{bits}-{order}" for bits in (16, 32) for order in ("le", "be")]
FRAMES = ["#%s\n1\n", "y1\t%s\n0.567\t0.789\n", "4 5 6 7\n" * 2000 + "%s"]


@pytest.mark.parametrize("encoding", [*UNICODE, "cp1252"])
def test_short_names_come_back(encoding):
    names = ["µ", "ü", "Löss", "Süd", "5°", "m²", "ÄÖ", "“x”", "€"]
    for name in names + ["κ", "粘土"] * (encoding != "cp1252"):
        for text in (frame % name for frame in FRAMES):
            assert decode(text.encode(encoding)) == text


def test_names_in_other_code_pages_stay_distinct():
    assert len({decode(b"a" + bytes([byte])) for byte in range(128, 256)}) == 128


@pytest.mark.parametrize(("declared", "name"), [("windows-1251", "глина"), ("Shift_JIS", "粘土")])
def test_xml_declares_its_code_page(declared, name):
    text = f'<?xml version="1.0" encoding="{declared}"?><a name="{name}"/>'
    for encoding in (declared, "utf-8", "utf-16"):
        assert xml_root(text.encode(encoding)).get("name") == name


def test_marks_and_line_ends(caplog):
    assert decode("\ufeff\ufeffa\r\nb\rc\n\x1a".encode()) == "a\nb\nc\n"
    assert decode(b"") == "" and not caplog.records


def test_a_western_comment_leaves_the_names_in_utf8_alone():
    comment, rest = "# Température, 5°\n", 'file = "höhe-Á-粘土.msh"\n'
    assert decode(comment.encode("cp1252") + rest.encode()) == comment + rest
