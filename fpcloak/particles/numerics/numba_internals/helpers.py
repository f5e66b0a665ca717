"""A helper is compiled only as a part of its kernels.

Numba would optimise it and make machine code of it, and again within each helper that calls it.
"""

from types import SimpleNamespace
from typing import Any

from numba import types
from numba.core import ir
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.ir_utils import build_definitions
from numba.core.untyped_passes import IRProcessing

# Numba's passes for language that no helper uses: with, closures, and expressions of whole arrays.
_NEEDLESS_PASSES = {
    "with_lifting",
    "inline_closure_likes",
    "make_function_op_code_to_jit_function",
    "inline_inlinables",
    "nopython_rewrites",
}


class _Unoptimised(JITCodeLibrary):
    """A library of LLVM's intermediate code, which can be linked but not run."""

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda *_: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


@register_pass(mutates_CFG=False, analysis_only=False)
class _KnownArguments(FunctionPass):
    """A compiler pass that makes a literal argument, such as ``dimension``, a constant.

    Numba then drops the branches that are dead.
    """

    _name = "known_arguments"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        function = state.func_ir
        for statement in function.blocks[min(function.blocks)].find_insts(ir.Assign):
            if isinstance(argument := statement.value, ir.Arg):
                kind = state.args[argument.index]
                if isinstance(kind, types.IntegerLiteral | types.BooleanLiteral):
                    statement.value = ir.Const(kind.literal_value, argument.loc)
        function._definitions = build_definitions(function.blocks)
        return True


class HelperCompiler(Compiler):
    """Numba's compiler, without the passes and the machine code that a helper does not need."""

    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            each for each in pipeline.passes if each[0]._name not in _NEEDLESS_PASSES
        ]
        pipeline.add_pass_after(_KnownArguments, IRProcessing)
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Unoptimised(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)
