"""The names in an output folder, and which of them a result without a manifest accounts for."""

import base64
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.files import read_archive
from goafem_dolfinx.output.integrity import require_whole
from goafem_dolfinx.validation import record

CHECKPOINT, QUANTITY = "checkpoint.npz", "quantity.npz"
RESULT, HISTORY, VALIDATION = "result.json", "history.csv", record.FILE
MODES, COLLECTION, REPORT = "modes", "modes.xdmf", "report.html"
STATISTICS = "statistics.xdmf", "statistics.h5"

#: What every run writes, and the fixed names that one with fields adds.
TABLES = RESULT, CHECKPOINT, HISTORY, QUANTITY
FIELDS = REPORT, COLLECTION, *STATISTICS

_PICTURES = ["convergence", "meshes", "statistics", "sobol_fields", "histogram", "sobol"]
_PICTURES += ["model", "observations", "posterior"]
_PICTURES += [f"{kind}_{k}" for kind in ("histogram", "sobol") for k in range(2, 9)]


def accounted_for(folder: Path) -> Iterator[str]:
    """The files of a result that has no manifest, as in format 1. Some may be missing.

    A name alone proves nothing: a file is known by its content, or is named in result.json.
    """
    for name in (CHECKPOINT, QUANTITY):
        with suppress(InputError):
            require_whole(folder / name)
            with read_archive(folder / name):
                yield name
    if _content(folder / HISTORY).startswith(b"level,dofs,indices,parameters,"):
        yield HISTORY
    if record.parts(record.read(folder)):
        yield VALIDATION
    try:
        stored = json.loads(_content(folder / RESULT))
        modes = [mode["file"] for mode in stored["modes"] if mode["file"]]
        if not {"format", "version", "history"} <= stored.keys():
            return
    except (ValueError, KeyError, TypeError):
        return
    yield RESULT
    if not modes:
        return
    for name in modes:
        if match := re.fullmatch(rf"({MODES}/[\w-]+)\.xdmf", str(name)):
            yield from (name, f"{match[1]}.h5")
    yield from (COLLECTION, *STATISTICS)
    if b"Written by goafem-dolfinx" in (page := _content(folder / REPORT)):
        yield REPORT
        for name in (f"{stem}.png" for stem in _PICTURES):
            if b'base64,%b"' % base64.b64encode(_content(folder / name)) in page:
                yield name


def _content(path: Path) -> bytes:
    try:
        return path.read_bytes() if path.is_file() else b""
    except OSError:
        return b""
