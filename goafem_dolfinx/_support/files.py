"""Files that are either whole or absent, strict JSON, and archives of arrays."""

import errno
import itertools
import json
import math
import os
import secrets
import shutil
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from goafem_dolfinx._support.errors import InputError

#: The number of the stored format. A release reads every format up to its own.
FORMAT = 5
#: Ends the name of a file that is still being written. No file of a user's ends so.
PARTIAL = ".goafem-partial"

type Arrays = Iterable[tuple[str, np.ndarray]]


@contextmanager
def durable(path: Path, flush: bool = True) -> Iterator[BinaryIO]:
    """Write a file, by default through to the disk. If that fails, none of it is left."""
    try:
        path.unlink(missing_ok=True)
        with path.open("xb") as file:
            yield file
            file.flush()
            if flush:
                os.fsync(file.fileno())
    except BaseException as error:
        with suppress(OSError):
            path.unlink()
        if isinstance(error, OSError) and error.filename is None:
            error.filename = str(path).removesuffix(PARTIAL)
        raise


def partial(path: Path) -> Path:
    """Where a file is written before :func:`publish` gives it its name."""
    return path.with_name(path.name + PARTIAL)


def publish(path: Path, flush: bool = True) -> None:
    """Put the finished partial file in place, in one step. Flushed, it survives a power cut."""
    partial(path).replace(path)
    if not flush:
        return
    with suppress(OSError):  # Not every file system can flush a folder.
        descriptor = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def users_file(path: Path, overwrite: bool) -> Iterator[BinaryIO]:
    """Write a file that the user has named. Until it is whole, what had the name stays as it was.

    A link is followed, and a file keeps its permissions. A pipe or a device is written directly.

    Raises:
        FileExistsError: If the name is taken, and ``overwrite`` is not set.
    """

    def require_free() -> None:
        if not overwrite and os.path.lexists(path):
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), str(path))

    require_free()
    target = Path(os.path.realpath(path))
    if path.exists() and not target.is_file():
        with path.open("wb") as device:
            yield device
        return
    if replaces := target.exists():
        target.open("ab").close()  # A renaming would not respect a file that is read-only.
    draft = partial(target.with_name(secrets.token_hex(6)))
    try:
        with durable(draft) as file:
            if replaces:
                with suppress(OSError):  # Not every file system has permissions.
                    shutil.copymode(target, draft)
            yield file
        require_free()
        draft.replace(target)
    except OSError as error:
        error.filename = str(path)
        raise
    finally:
        with suppress(OSError):
            draft.unlink()


def strict_json(value: Any, nonfinite: Callable[[float], Any], indent: int | None = None) -> str:
    """JSON that any parser reads: inf and nan become what ``nonfinite`` makes of them."""

    def plain(item: Any) -> Any:
        if isinstance(item, np.generic):
            item = item.item()
        if isinstance(item, float):
            return item if math.isfinite(item) else nonfinite(item)
        if isinstance(item, dict):
            return {key: plain(entry) for key, entry in item.items()}
        return [plain(entry) for entry in item] if isinstance(item, list | tuple) else item

    return json.dumps(plain(value), allow_nan=False, indent=indent)


def write_archive(path: Path, header: dict[str, Any], *arrays: Arrays) -> None:
    """Write a NumPy .npz file with a member header.json, taking one array at a time."""
    with durable(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("header.json", strict_json(header, str))
        for name, array in itertools.chain(*arrays):
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


@contextmanager
def read_archive(path: Path) -> Iterator[tuple[dict[str, Any], Mapping[str, np.ndarray]]]:
    """The header of an archive, and its arrays, which are read and checked on access.

    Raises:
        InputError: If the file is of a later format, or the block cannot make sense of it.
    """
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            header = json.loads(bytes(archive["header.json"]))
            archive.files.remove("header.json")
            if header["format"] > FORMAT:
                raise InputError(
                    f"{path}: it has format {header['format']}, and this release reads formats up "
                    f"to {FORMAT}. Upgrade goafem-dolfinx."
                )
            yield header, archive
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror or error}).") from None
    except (zipfile.BadZipFile, EOFError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path}: the file is damaged ({error}). Restore it from a copy, or solve again."
        ) from None
