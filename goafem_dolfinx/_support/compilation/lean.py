"""Numba's compiler, without the work that kernels have no use for."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils, codegen

from goafem_dolfinx._support.runtime import uncollected


@contextmanager
def lean(context: Any) -> Iterator[None]:
    """For compiling a kernel in a target context, under Numba's compiler lock."""
    generator = context.codegen()
    with uncollected():
        context.refresh()
        before, generator._library_class = generator._library_class, _Library
        try:
            yield
        finally:
            generator._library_class = before


class _Library(codegen.JITCodeLibrary):
    """The code of one function. Without an entry for Python, it is only linked into others.

    Helpers, and Numba's own functions such as ``np.empty``, are of that kind. They are optimised
    and turned into machine code as part of each kernel, and so need neither on their own.
    """

    _has_entry = False

    def add_ir_module(self, module: ir.Module) -> None:
        if module.name != "wrapper":
            super().add_ir_module(module)
            return
        # The entry unpacks the arguments. It is long, and optimising it saves under a microsecond.
        self._has_entry = True
        for function in module.functions:
            if function.name.startswith("_ZN7cpython"):
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        self._final_module.link_in(binding.parse_assembly(cgutils.normalize_ir_text(str(module))))

    def _optimize_final_module(self) -> None:
        if self._has_entry:
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        is_loaded = self._shared_module is not None
        if not (self._has_entry or is_loaded):
            self._finalized = True
            self._get_module_for_linking()  # This keeps the code, for linking.
            self._final_module = self._environments()
        super()._finalize_final_module()

    def _environments(self) -> Any:
        """A module with only the variables in which Numba stores each function's environment."""
        module = self._codegen._create_empty_module(self.name)
        for variable in self._final_module.global_variables:
            if variable.name.startswith("_ZN08NumbaEnv"):
                slot = ir.GlobalVariable(module, cgutils.voidptr_t, variable.name)
                slot.linkage, slot.initializer = "common", cgutils.voidptr_t(None)
        return binding.parse_assembly(str(module))
