"""The output folder of a run: claiming it, and keeping what is in it consistent."""

import fcntl
import os
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self

from mpi4py import MPI

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.files import FORMAT, PARTIAL, Arrays, partial, write_archive
from goafem_dolfinx._support.names import brief
from goafem_dolfinx._support.parallel import together
from goafem_dolfinx.meshes.notices import notify
from goafem_dolfinx.output import layout, tables
from goafem_dolfinx.output.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from goafem_dolfinx.output.layout import CHECKPOINT, QUANTITY
from goafem_dolfinx.output.manifest import MANIFEST, Manifest
from goafem_dolfinx.output.report import write_report
from goafem_dolfinx.output.stored_quantities import final_arrays
from goafem_dolfinx.output.stored_reduced import reduced_arrays
from goafem_dolfinx.output.xdmf import write_fields
from goafem_dolfinx.results.record import Flow
from goafem_dolfinx.results.result import Result

_WITH_FIELDS = *layout.FIELDS, layout.MODES


class Folder:
    """A folder that one run at a time may write to, as a context manager. All of it is collective.

    Args:
        path: Made if it is missing.
        comm: The ranks of the run.
        resume: Continue the result that is there, if any.
        overwrite: Replace it, once there is a level to replace it with. A file of the user's
            that has a name which the run needs is then renamed.
        fields: Whether the run needs the names of the fields and the report.

    Raises:
        InputError: If it cannot be written to, is in use, or holds a file that must stay.
    """

    def __init__(
        self,
        path: str | Path,
        comm: MPI.Comm,
        resume: bool = False,
        overwrite: bool = False,
        fields: bool = True,
    ) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise InputError(f"output: give the path of a folder, not {brief(path)}.")
        if resume and overwrite:
            raise InputError("output: choose one of resume and overwrite.")
        self.path, self._comm, self._name = Path(path).absolute(), comm, os.fspath(path)
        self._lock: int | None = None
        self._made, self._overwrite = False, overwrite
        # The checks of the levels so far stay true when a run goes on.
        self._spared = (CHECKPOINT, layout.VALIDATION) if resume else (CHECKPOINT,)
        self._resumed: int | None = None
        self._advanced = False
        try:
            self._on_first(self._claim)
            self._on_first(lambda: self._inspect(resume, fields))
        except BaseException:
            self.__exit__()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._lock is not None:
            os.close(self._lock)
        if self._made:
            with suppress(OSError):  # Only a folder that is still empty goes.
                self.path.rmdir()
        self._lock, self._made = None, False

    def checkpoint(self) -> Checkpoint | None:
        """The level to resume from, if the run got as far as one."""
        if not self._comm.bcast((self.path / CHECKPOINT).exists()):
            notify(self._comm, f"{self._name} has no checkpoint, so the run starts at level 0.")
            return None
        checkpoint = read_checkpoint(self.path / CHECKPOINT, self._comm)
        self._resumed = checkpoint.record.history[-1].level
        return checkpoint

    def keep(self, result: Result) -> None:
        """Make a level the checkpoint. Until it is whole on the disk, the rest stays as it was."""
        if result.level == self._resumed and result._record.stop is None:
            return
        write_checkpoint(result, partial(self.path / CHECKPOINT))
        self._on_first(self._advance)

    def finish(self, result: Result, fields: bool) -> None:
        """Write what is made from the level that was kept last, the answer first."""
        self._tables(result, [None] * len(result.indices))
        if reduced := result._solution.reduced:
            self._on_first(lambda: self._store(reduced_arrays(reduced)))
        elif arrays := final_arrays(result, fields):
            self._on_first(lambda: self._store(arrays))
        if fields:
            self._on_first(lambda: self._make_way(Manifest(self.path), _WITH_FIELDS))
            files = list[str | None](write_fields(result._solution, self.path))
            self._tables(result, files, result._deferred.budget())
            write_report(result, self.path)
        self._on_first(lambda: Manifest(self.path).tidy())

    def _on_first(self, action: Callable[[], None]) -> None:
        with together(self._comm):
            if self._comm.rank == 0:
                action()

    def _claim(self) -> None:
        try:
            self._made = not self.path.exists()
            self.path.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=self.path, buffering=0) as probe:
                probe.write(b"\0")
            self._lock = os.open(self.path, os.O_RDONLY)
        except (OSError, ValueError) as error:
            why = "it is a file" if os.path.isfile(self.path) else getattr(error, "strerror", error)
            raise InputError(
                f"output: cannot write to the folder {self._name} ({why}). Choose another."
            ) from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"output: another run is writing to {self._name}. Wait for it, or choose another "
                "folder."
            ) from None
        except OSError:  # Some network file systems have no locks.
            pass

    def _inspect(self, resume: bool, fields: bool) -> None:
        """Refuse, before any work is done, to replace what the user has not asked to."""
        manifest, needed = Manifest(self.path), layout.TABLES + _WITH_FIELDS * fields
        if self._overwrite:
            return
        resuming = resume and (self.path / CHECKPOINT).is_file()
        existing = [] if resuming else [*filter(manifest.owns, layout.TABLES + layout.FIELDS)]
        if existing:
            resumable = (self.path / CHECKPOINT).is_file()
            go_on = "continue it with --resume (resume=True), " if resumable else ""
            raise InputError(
                f"output: {self._name} already holds a result ({existing[0]}"
                f"{'' if resumable else ', but no checkpoint'}). Choose another folder, {go_on}"
                "or replace it with --overwrite (overwrite=True)."
            )
        if resuming:
            manifest.adopt(CHECKPOINT)
        if foreign := [*filter(manifest.is_foreign, needed)]:
            listed = f", according to {MANIFEST}" * (self.path / MANIFEST).exists()
            advice = "Choose another folder, or have it renamed with --overwrite (overwrite=True)."
            raise InputError(
                f"output: {self._name} already holds {', '.join(foreign)}, which the run would "
                f"replace, but which is not as a run wrote it{listed}. "
                + ("Move it away to resume." if resuming else advice)
            )

    def _make_way(self, manifest: Manifest, names: Sequence[str]) -> None:
        for name in filter(manifest.is_foreign, names if self._overwrite else ()):
            kept = manifest.set_aside(name)
            notify(self._comm, f"{name} in {self._name} is not a run's, and is kept as {kept}.")

    def _advance(self) -> None:
        """Remove what was made from the old checkpoint, and put the new one in its place."""
        manifest = Manifest(self.path)
        if self._resumed is not None and not self._advanced:
            manifest.adopt(CHECKPOINT)  # It may have been restored from a copy.
        for folder in (self.path, self.path / layout.MODES):
            for abandoned in set(folder.glob(f"*{PARTIAL}")) - {partial(self.path / CHECKPOINT)}:
                abandoned.unlink()
        manifest.remove(lambda name: name not in self._spared)
        self._make_way(manifest, layout.TABLES)
        manifest.publish(CHECKPOINT)
        self._advanced = True

    def _store(self, arrays: Arrays) -> None:
        write_archive(partial(self.path / QUANTITY), {"format": FORMAT}, arrays)
        Manifest(self.path).publish(QUANTITY)

    def _tables(self, result: Result, files: list[str | None], budget: Sequence[Flow] = ()) -> None:
        def write() -> None:
            manifest = Manifest(self.path)
            manifest.write(layout.HISTORY, tables.history_csv(result.history).encode())
            manifest.write(layout.RESULT, tables.result_json(result, files, budget).encode())

        self._on_first(write)


def write_result(result: Result, path: str | Path, fields: bool, overwrite: bool) -> None:
    """Write the folder of a level, as a run that ends there does. Collective."""
    with Folder(path, result._solution.comm, overwrite=overwrite, fields=fields) as folder:
        folder.keep(result)
        folder.finish(result, fields)
