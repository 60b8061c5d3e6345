"""Functions that only kernels call.

Numba would optimise each such function and make machine code for it, then do both again in every
caller, and all that once for each literal argument. These are only lowered, and are optimised
once, within the kernel. That halves the wait for a first solve.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

from numba import types
from numba.core import codegen, compiler, registry
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin


class _Unfinished(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _declare(function: Callable[..., Any], *, inline: bool, chooses: bool = False) -> Any:
    @cache
    def lowered(arguments: tuple[Any, ...]) -> Any:
        flags = compiler.Flags()
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.error_model = "numpy"
        flags.forceinline = inline
        flags.no_rewrites = True
        typing = registry.cpu_target.typing_context
        target = registry.cpu_target.target_context
        chosen = function(*arguments) if chooses else function
        library = _Unfinished(target.codegen(), chosen.__qualname__)
        return compiler.compile_extra(typing, target, chosen, arguments, None, flags, {}, library)

    class Template(AbstractTemplate):
        key = function

        def generic(self, arguments: tuple[Any, ...], keywords: Any) -> Any:
            plain = tuple(map(types.unliteral, arguments))
            return signature(lowered(plain).signature.return_type, *plain)

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, called: Any, values: Any) -> Any:
        result = lowered(called.args)
        context.add_linking_libs([result.library])
        return context.call_internal_no_propagate(builder, result.fndesc, called, values)[1]

    infer_global(function, types.Function(Template))
    return function


def routine(function: Callable[..., Any]) -> Any:
    """Make a function callable from compiled code. It must not raise."""
    return _declare(function, inline=False)


def inlined(function: Callable[..., Any]) -> Any:
    """Make a routine that is always inlined, so that constant widths unroll its loops."""
    return _declare(function, inline=True)


def by_types(choose: Callable[..., Any]) -> Any:
    """Make a routine whose code `choose` returns for the types of its arguments."""
    return _declare(choose, inline=False, chooses=True)
