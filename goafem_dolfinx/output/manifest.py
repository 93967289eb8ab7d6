"""The record of the files that runs have written to a folder. No others are replaced or removed."""

import hashlib
import itertools
import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.files import durable, partial, publish
from goafem_dolfinx.output.layout import MODES, accounted_for

MANIFEST = "goafem-files.sha256"

_TITLE = "# The files that goafem wrote here. It replaces and removes no others.\n"
_MADE_MODES = f"# It also made the folder {MODES}.\n"
_ENTRY = re.compile(rf"^([0-9a-f]{{64}})  ((?:{MODES}/)?\w[\w.-]*)$", re.MULTILINE)


class Manifest:
    """A folder's manifest as it is now, for one rank to change the folder through.

    A file is ours if it is listed with the SHA-256 of its content, so one that the user has edited
    or replaced is theirs. It is listed before it gets its name and until it has gone, so a crash
    at any point leaves the list true.

    Raises:
        InputError: If something else has the manifest's name.
    """

    def __init__(self, folder: Path) -> None:
        self.folder, self._path, self._saved = folder, folder / MANIFEST, False
        self._digests: dict[str, set[str | None]] = {}
        if not os.path.lexists(self._path):
            self._digests = {name: {_digest(folder / name)} for name in accounted_for(folder)}
            self._made_modes = any(name.startswith(f"{MODES}/") for name in self._digests)
            return
        text = self._path.read_text("ascii", "replace") if _regular(self._path) else ""
        if not text.startswith(_TITLE):
            raise InputError(
                f"output: {self._path} is not the list of files that a run keeps under that name. "
                "Move it away."
            )
        self._made_modes = _MADE_MODES in text
        for digest, name in _ENTRY.findall(text):
            self._digests.setdefault(name, set()).add(digest)

    def owns(self, name: str) -> bool:
        """Whether a file is there, and is as a run wrote it."""
        listed = self._digests.get(name, set()) - {None}
        return bool(listed) and _digest(self.folder / name) in listed

    def is_foreign(self, name: str) -> bool:
        """Whether something of the user's has a name. A link is always theirs."""
        path = self.folder / name
        return os.path.lexists(path) and not (path.is_dir() if name == MODES else self.owns(name))

    def require_free(self, name: str) -> None:
        """Raise an InputError if something of the user's has a name."""
        if self.is_foreign(name):
            raise InputError(
                f"output: {self.folder / name} is not as a run wrote it, and would be replaced. "
                "Move it away, and try again."
            )

    def set_aside(self, name: str) -> str:
        """Rename a file of the user's to a name that is free, and return that."""
        path = Path(name)
        names = (f"{path.stem}.kept-{k}{path.suffix}" for k in itertools.count(1))
        free = next(other for other in names if not os.path.lexists(self.folder / other))
        (self.folder / name).rename(self.folder / free)
        return free

    def adopt(self, name: str) -> None:
        """Count a file as ours, as it is."""
        self._digests.setdefault(name, set()).add(_digest(self.folder / name))

    def make_modes(self) -> None:
        """Make the folder for the modes, unless the user has one."""
        self.require_free(MODES)
        if not (self.folder / MODES).is_dir():
            self._made_modes = True
            self._save()
            (self.folder / MODES).mkdir()

    def write(self, name: str, data: bytes | memoryview, flush: bool = True) -> None:
        """Write a file, whole or not at all. With ``flush``, it survives a power cut."""
        with durable(partial(self.folder / name), flush) as file:
            file.write(data)
        self.publish(name, flush)

    def publish(self, name: str, flush: bool = True) -> None:
        """List a finished partial file, and give it its name."""
        path = self.folder / name
        try:
            self.require_free(name)
            if not self._saved:
                self._save()
            self._digests.setdefault(name, set()).add(digest := _digest(partial(path)))
            with self._path.open("a") as file:
                print(f"{digest}  {name}", file=file, flush=True)
                if flush:
                    os.fsync(file.fileno())
            publish(path, flush)
        finally:
            partial(path).unlink(missing_ok=True)

    def remove(self, chosen: Callable[[str], bool]) -> None:
        """Remove our files among those chosen by name, and forget what is no longer there."""
        if not os.path.lexists(self._path):  # result.json is about to go, and it names the rest.
            self._save()
        for name in filter(chosen, list(self._digests)):
            if self.owns(name):
                (self.folder / name).unlink()
            del self._digests[name]
        if self._made_modes and chosen(f"{MODES}/"):
            with suppress(OSError):  # It goes only if it is empty.
                (self.folder / MODES).rmdir()
            self._made_modes = (self.folder / MODES).exists()
        self.tidy()

    def tidy(self) -> None:
        """Drop the entries of files that have been replaced."""
        for name, digests in self._digests.items():
            if len(digests) > 1:
                digests &= {_digest(self.folder / name)}
        self._save()

    def _save(self) -> None:
        entries = [f"{d}  {name}\n" for name, listed in self._digests.items() for d in listed if d]
        with durable(partial(self._path)) as file:
            file.write("".join([_TITLE, _MADE_MODES * self._made_modes, *entries]).encode())
        publish(self._path)
        self._saved = True


def _regular(path: Path) -> bool:
    return path.is_file() and not path.is_symlink()


def _digest(path: Path) -> str | None:
    """The SHA-256 of a regular file that can be read."""
    with suppress(OSError):
        if _regular(path):
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return None
