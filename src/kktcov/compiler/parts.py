"""The functions that only kernels call, which are compiled into those."""

from collections.abc import Callable, Sequence
from typing import Any, get_args, get_type_hints

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher


class Plain:
    """Marks a named tuple of arguments with which a kernel never comes to its optional parts."""

    __slots__ = ()


def is_plain(signature: Sequence[Any]) -> bool:
    return any(issubclass(getattr(kind, "instance_class", tuple), Plain) for kind in signature)


class _Unassembled(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """The kernel that links this in optimises it."""

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class _PartCompiler(Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        context = self.state.targetctx
        self.state.library = library = _Unassembled(context.codegen(), function.__qualname__)
        self.state.flags.no_compile = True
        # Callers look a function up by its entry point, so any object of its own will do.
        compiled = super().compile_extra(function)._replace(entry_point=object())
        context.insert_user_function(compiled.entry_point, compiled.fndesc, [library])
        return compiled


class Part(CPUDispatcher):
    """A function that only kernels call is compiled no further than they need it.

    Numba would optimise and assemble it on its own and again within every caller, which is a
    quarter of the wait for a first fit. Called from Python, it runs its source.
    """

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        options = options | {"no_cpython_wrapper": True}
        super().__init__(function, targetoptions=options, pipeline_class=_PartCompiler)

    def __call__(self, *arguments: Any) -> Any:
        return self.py_func(*arguments)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """A subroutine is compiled once for a type, and not again for each constant of it."""
        if not self.targetoptions.get("forceinline"):
            args = tuple(map(numba.types.unliteral, args))
        return super().get_call_template(args, kws)

    def add_overload(self, compiled: Any) -> None:
        self.overloads[tuple(compiled.signature.args)] = compiled


class OptionalPart(Part):
    """It is left out of a kernel that passes it a reference to `Plain` arguments."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function, options)
        returned = get_type_hints(function)["return"]
        typical = tuple(kind() for kind in get_args(returned)) or returned()

        def absent(*arguments: Any) -> Any:
            if len(arguments):
                raise AssertionError("a kernel has come to a part that was left out of it")
            return typical

        absent.__qualname__ = f"{function.__qualname__}_absent"
        self.absent = Part(absent, options)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        if is_plain([args[0].record]):
            return self.absent.get_call_template(args, kws)
        return super().get_call_template(args, kws)

    def get_overload(self, sig: Any) -> Any:
        return Part.get_overload(self.absent if tuple(sig) in self.absent.overloads else self, sig)
