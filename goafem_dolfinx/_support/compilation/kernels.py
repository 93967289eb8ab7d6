"""What happens when a kernel is called with new types: it is loaded, awaited or compiled.

A *variant* is a kernel's name and a signature, as one line of text.
"""

import logging
import sys
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from functools import cache
from typing import Any

from numba.core import sigutils
from numba.core.compiler_lock import global_compiler_lock

from goafem_dolfinx._support.compilation import forecast
from goafem_dolfinx._support.compilation.lean import lean
from goafem_dolfinx._support.compilation.signatures import Signature, signature_of, text_of
from goafem_dolfinx._support.compilation.store import Store

#: The seconds to wait for another process's code. That process may be stopped, or short of a core.
_PATIENCE = 3.0

#: The kernels of the modules that have been imported, by name.
KERNELS: dict[str, "Kernel"] = {}
#: The variants that Python has called in this process, in order.
NEEDED: list[str] = []
#: Each is called when a variant has been added to ``NEEDED``, with whether it must be compiled.
LISTENERS: list[Callable[[bool], None]] = []
_TRIED: set[str] = set()


class Kernel:
    """Takes over the caching and the compiling of a Numba dispatcher."""

    _is_compiling = False  # Whether any kernel is. One may call another.

    def __init__(self, name: str, dispatcher: Any) -> None:
        self.name, self.store = name, Store(dispatcher.py_func)
        self._dispatcher, self._load_or_compile = dispatcher, dispatcher.compile
        dispatcher._cache, dispatcher.compile = self.store, self._provide
        KERNELS[name] = self

    def compile(self, signature: Any) -> Any:
        """The entry point for a signature, which is compiled unless it is in the store."""
        with global_compiler_lock, lean(self._dispatcher.targetctx):
            before, Kernel._is_compiling = Kernel._is_compiling, True
            try:
                return self._load_or_compile(signature)
            finally:
                Kernel._is_compiling = before

    def _provide(self, given: Any) -> Any:
        with global_compiler_lock:
            signature = tuple(sigutils.normalize_signature(given)[0])
            if Kernel._is_compiling or signature in self._dispatcher.overloads:
                return self._load_or_compile(given)
            is_missing = not self.store.has(signature)
            NEEDED.append(f"{self.name} {text_of(signature)}")
            for listener in LISTENERS:
                listener(is_missing)
            if is_missing:
                _announce()
            waited = 0.0
            while not self.store.has(signature):
                with self.store.claim(signature) as is_granted:
                    if is_granted or waited > _PATIENCE:
                        return self.compile(given)
                # Another rank or a worker is at it, so this process prepares what comes later.
                if not compile_ahead(NEEDED):
                    time.sleep(0.05)
                    waited += 0.05
            return self._load_or_compile(given)


def missing(needed: Collection[str]) -> Iterator[tuple[str, Kernel, Signature]]:
    """The variants that are likely to follow those ``needed``, and that no process has compiled."""
    for variant in forecast.likely(needed, forecast.recorded()):
        name, text = variant.split(" ", 1)
        if variant not in _TRIED and (kernel := KERNELS.get(name)):
            try:
                signature = signature_of(text)
            except (AttributeError, ImportError, TypeError):  # The record is older than the code.
                continue
            if not kernel.store.has(signature):
                yield variant, kernel, signature


def compile_ahead(needed: Collection[str]) -> bool:
    """Compile one variant that is likely to follow those ``needed``. False if none is left."""
    for variant, kernel, signature in missing(needed):
        with kernel.store.claim(signature) as is_granted:
            if is_granted:
                _TRIED.add(variant)
                with suppress(Exception):  # If the variant is ever needed, that call reports it.
                    kernel.compile(signature)
                return True
    return False


@cache
def _announce() -> None:
    """Say why the run is slow: once, and on the first rank."""
    mpi = sys.modules.get("mpi4py.MPI")
    if not (mpi and mpi.Is_initialized() and not mpi.Is_finalized() and mpi.COMM_WORLD.rank):
        logging.getLogger("goafem_dolfinx.compilation").warning(
            "Compiling the solver's loops, which takes up to a minute. Later runs reuse them."
        )
