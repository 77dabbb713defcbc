"""Numba's compiler, less the work that the loops do not need. That nearly halves the wait for it.

Numba optimizes a function and makes its machine code once for itself, and once more for each
function above it. Here an *inner* function is only translated. An *entry* links all that it
reaches, and is optimized once.
"""

import gc
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

from llvmlite import binding
from numba import types
from numba.core import cgutils
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import PassManager, register_pass
from numba.core.lowering import Lower
from numba.core.registry import CPUDispatcher
from numba.core.typed_passes import NativeLowering

_OPTIONS = {"nopython": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
# Loops have no closures, no array expressions, and no references to give up.
_NEEDLESS = {"inline_closure_likes", "generic_rewrites", "nopython_rewrites", "ir_legalization"}


class _Library(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout

    def add_linking_library(self, library: Any) -> None:
        """Note it and all that it calls. The linker needs each after all its callers."""
        added = [library, *(library._linking_libraries if isinstance(library, _Library) else [])]
        for own in added:
            own._ensure_finalized()
        self._linking_libraries: list[Any] = [
            *(own for own in self._linking_libraries if own not in added),
            *added,
        ]


class _InnerLibrary(_Library):
    @property
    def codegen(self) -> Any:
        """Numba asks for this to store the function's environment beside its machine code."""
        return SimpleNamespace(set_env=lambda name, environment: None)

    def finalize(self) -> None:
        self._finalized = True


class _EntryLibrary(_Library):
    def __init__(self, unrolled: bool, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._unrolled = unrolled

    def _optimize_final_module(self) -> None:
        """Numba's first round only prunes reference counts, of which there are none."""
        options = binding.create_pipeline_tuning_options(speed_level=3)
        options.loop_vectorization, options.slp_vectorization = True, False
        options.loop_unrolling = options.loop_interleaving = self._unrolled
        builder = binding.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _Lower(Lower):
    """Shorter code for a loop over a range. Numba's would be a third of all that LLVM reads."""

    def lower_expr(self, result: Any, expression: Any) -> Any:
        if expression.op in ("getiter", "iternext", "pair_first", "pair_second"):
            kind = self.typeof(expression.value.name)
            if isinstance(kind, types.RangeType):
                return self._start_counting(self.loadvar(expression.value.name))
            if isinstance(kind, types.RangeIteratorType):
                return self._count(self.loadvar(expression.value.name))
            if isinstance(kind, types.Pair):
                pair = self.loadvar(expression.value.name)
                return self.builder.extract_value(pair, int(expression.op == "pair_second"))
        return super().lower_expr(result, expression)

    def _start_counting(self, bounds: Any) -> Any:
        """An iterator in Numba's layout. Its last field, the steps that are left, is not used."""
        start, stop, step = cgutils.unpack_tuple(self.builder, bounds, 3)
        counter = cgutils.alloca_once_value(self.builder, start)
        return cgutils.make_anonymous_struct(self.builder, [counter, stop, step, counter])

    def _count(self, iterator: Any) -> Any:
        """The next number, and whether it is still within the range."""
        builder = self.builder
        counter, stop, step = cgutils.unpack_tuple(builder, iterator, 3)
        number = builder.load(counter)
        builder.store(builder.add(number, step, flags=["nsw"]), counter)
        rising = builder.icmp_signed(">", step, step.type(0))
        below, above = (builder.icmp_signed(sign, number, stop) for sign in "<>")
        within = builder.select(rising, below, above)
        return cgutils.make_anonymous_struct(builder, [number, within])


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):
    _name = "tensorparse_lowering"
    lowering_class: Any = _Lower


class _Compiler(Compiler):
    def __init__(self, make_library: Callable[..., _Library], *arguments: Any) -> None:
        super().__init__(*arguments)
        self._make_library = make_library

    def define_pipelines(self) -> list[Any]:
        self.state.library = self._make_library(self.state.targetctx.codegen(), "loop")
        self.state.library.enable_object_caching()
        (pipeline,) = super().define_pipelines()
        needed = PassManager("loop")
        for own, description in pipeline.passes:
            if own.name() not in _NEEDLESS:
                needed.add_pass(_Lowering if own is NativeLowering else own, description)
        needed.finalize()
        return [needed]


class _EntryCache(FunctionCache):
    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba would first import all that it can compile, which takes longer than the rest."""
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)
        return None


class InnerFunction(CPUDispatcher):
    def __init__(self, function: Any) -> None:
        options = _OPTIONS | {"no_cpython_wrapper": True, "no_rewrites": True}
        compiler: Any = partial(_Compiler, _InnerLibrary)
        super().__init__(function, {}, options, pipeline_class=compiler)

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        """Numba would translate the function again for each constant that it is called with."""
        return super().get_call_template(tuple(map(types.unliteral, arguments)), keywords)


class EntryFunction(CPUDispatcher):
    def __init__(self, function: Any, *, unrolled: bool, cached: bool) -> None:
        compiler: Any = partial(_Compiler, partial(_EntryLibrary, unrolled))
        super().__init__(function, {}, _OPTIONS | {"nogil": True}, pipeline_class=compiler)
        if cached:
            self._cache = _EntryCache(function)

    def compile(self, signature: Any) -> Any:
        """Compiling makes so many objects that the collector would walk all of torch's often."""
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile(signature)
        finally:
            if was_collecting:
                gc.enable()
