"""Machine code on disk, which many processes read and write at once."""

import fcntl
import hashlib
import pickle
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize, sigutils
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

from goafem_dolfinx._support.compilation.signatures import Signature, text_of
from goafem_dolfinx._version import __version__


class Store(caching.FunctionCache):
    """A kernel's cache, in Numba's folder, with one file for each signature.

    A file's name is a hash of all that its code depends on, and it appears whole or not at all.
    Numba's own index of numbered files can pair a signature with another's code when two
    processes write at once, or when one is killed.
    """

    def path(self, signature: Signature) -> Path:
        """The file that has the code for a signature, or will have it."""
        machine = cpu_target.target_context.codegen().magic_tuple()
        key = repr((__version__, numba.__version__, machine, text_of(signature)))
        digest = hashlib.sha256(key.encode()).hexdigest()[:24]
        return Path(self.cache_path, f"{self._impl.filename_base}.{digest}.nbc")

    def has(self, signature: Signature) -> bool:
        """Whether some process has compiled a signature."""
        with suppress(OSError):
            return self.path(signature).exists()
        return False

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled function, or None if its file is missing or damaged."""
        try:
            content = self.path(sigutils.normalize_signature(signature)[0]).read_bytes()
        except OSError:
            return None
        if hashlib.sha256(content[32:]).digest() != content[:32]:
            return None
        # Numba would load its whole compiler here. Compiled code needs only the allocator.
        rtsys.initialize(context)
        return self._impl.rebuild(context, pickle.loads(content[32:]))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Keep a compiled function. Code that cannot be kept, as on a full disk, still runs."""
        if not self._impl.check_cachable(compiled):
            return
        path = self.path(sigutils.normalize_signature(signature)[0])
        content = serialize.dumps(self._impl.reduce(compiled))
        partial = path.with_suffix(f".{uuid.uuid4().hex[:12]}.tmp")
        with suppress(OSError):
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                partial.write_bytes(hashlib.sha256(content).digest() + content)
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)

    @contextmanager
    def claim(self, signature: Signature) -> Iterator[bool]:
        """Tell other processes that this one compiles a signature. False if another one does.

        A claim only saves work, so it is granted where the file system has no locks.
        """
        path, is_granted = self.path(signature), True
        byte = int(hashlib.sha256(path.name.encode()).hexdigest()[:7], 16)
        with ExitStack() as stack:
            with suppress(OSError):
                locks = stack.enter_context(path.with_name("goafem.lock").open("ab"))
                try:
                    fcntl.lockf(locks, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, byte)
                except (BlockingIOError, PermissionError):
                    is_granted = False
            yield is_granted
