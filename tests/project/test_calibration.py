"""Each tuned number says where it comes from, and is in use."""

import re
from pathlib import Path

import pytest

import goafem_dolfinx as goafem
from benchmarks.calibration import ENTRIES, varied
from goafem_dolfinx.calibration import CALIBRATION

PACKAGE = Path(goafem.__file__).parent
SOURCES = {path: path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")}


@pytest.mark.parametrize("section", vars(CALIBRATION))
def test_each_entry_has_a_source_and_a_reader(section):
    text = SOURCES[PACKAGE / "calibration" / f"{section}.py"]
    code = "".join(source for path, source in SOURCES.items() if path.parent.name != "calibration")
    explained = set()
    for comment, entries in re.findall(r"((?: +#:.*\n)+)((?: +\w+: .*\n)+)", text):
        if re.search("Derived|Measured|Chosen", comment):
            explained |= set(re.findall(r"^ +(\w+):", entries, re.MULTILINE))
    names = list(vars(getattr(CALIBRATION, section)))
    assert [name for name in names if name not in explained] == []
    assert [name for name in names if not re.search(rf"\.{name}\b", code)] == []


@pytest.mark.parametrize("entry", ENTRIES[::10])
def test_the_benchmark_can_vary_an_entry_and_puts_it_back(entry):
    section, name = entry.split(".")
    before = getattr(getattr(CALIBRATION, section), name)
    with varied(entry, 2.0) as value:
        assert getattr(getattr(CALIBRATION, section), name) == value != before
    assert getattr(getattr(CALIBRATION, section), name) == before
