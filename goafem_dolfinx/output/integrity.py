"""Telling whether a stored archive is as it was written."""

import zipfile
from pathlib import Path

from goafem_dolfinx._support.errors import InputError

#: Starts each entry of a zip file's directory.
_ENTRY = b"PK\x01\x02"


def require_whole(path: Path) -> None:
    """Check every member of an archive against its checksum and its entry in the directory.

    Reading an array does not: it parses the array's header first, and stops where that says.

    Raises:
        InputError: If the file is damaged, or cannot be opened.
    """
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror or error}).") from None
    try:
        with file, zipfile.ZipFile(file) as archive:
            # An entry whose length is wrong swallows the later ones, and zipfile does not notice.
            if any(_ENTRY in entry.extra + entry.comment for entry in archive.infolist()):
                raise zipfile.BadZipFile("its directory is incomplete")
            if len({*archive.namelist()}) < len(archive.namelist()):
                raise zipfile.BadZipFile("its directory has a name twice")
            if name := archive.testzip():
                raise zipfile.BadZipFile(f"{name!r} does not match its checksum or its entry")
    except MemoryError:
        raise
    except Exception as error:  # A damaged entry may call for any decompressor, or a password.
        raise InputError(
            f"{path}: the file is damaged ({error}). Restore it from a copy, or solve again."
        ) from None
