"""Keep helpers as LLVM code until a kernel links them in.

Numba optimises every function and makes machine code of it, along with all that it calls. A helper
five calls deep is then compiled five times, and only the last copy ever runs.
"""

from types import FunctionType, SimpleNamespace

import numba
from llvmlite import ir
from numba.core.codegen import Codegen, JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult

TESTED = numba.version_info.short <= (0, 68)
"""This overrides private methods, so later versions of Numba compile in their usual way."""


class _LinkedOnly(JITCodeLibrary):
    """A library that is never optimised, and never handed to the execution engine."""

    @property
    def codegen(self) -> Codegen | SimpleNamespace:
        # Numba's last step writes to a global in the machine code, and here there is none.
        return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen

    def add_ir_module(self, module: ir.Module) -> None:
        # Without a frame pointer LLVM does not align the lanes that it spills to the stack.
        for function in module.functions:
            if not function.is_declaration:
                set.add(function.attributes, '"frame-pointer"="all"')
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class HelperCompiler(Compiler):
    """For functions that only compiled code calls."""

    def compile_extra(self, func: FunctionType) -> CompileResult:
        if TESTED:
            self.state.library = _LinkedOnly(self.state.targetctx.codegen(), func.__qualname__)
        return super().compile_extra(func)
