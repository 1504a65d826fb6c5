"""How kernels are compiled and where the machine code is kept."""

import gc
import hashlib
import logging
import os
import pickle
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import caching, codegen, compiler, serialize
from numba.core.compiler_lock import global_compiler_lock

from lisco_core.codegen import cache as code_cache

# Numba notices a change only in a function's own file, so a caller would keep an outdated callee.
_FILES = *sorted(Path(__file__).parent.glob("*.py")), Path(__file__).parents[2] / "codegen" / "opcodes.py"
_SOURCE = b"".join(path.read_bytes() for path in _FILES)
_PREFIX, _RELEASES_KEPT = "kernels-", 8
_FOLDER = _PREFIX + hashlib.sha256(_SOURCE).hexdigest()[:16]

# Code that was compiled for one of these, as in an image, serves any processor that has its features.
_LEVEL_2 = {"+cx16", "+popcnt", "+sahf", "+sse4.1", "+sse4.2", "+ssse3"}
_LEVEL_3 = _LEVEL_2 | {"+avx", "+avx2", "+bmi", "+bmi2", "+f16c", "+fma", "+lzcnt", "+movbe", "+xsave"}
_BASELINES = {"x86-64-v3": _LEVEL_3, "x86-64-v2": _LEVEL_2, "generic": set()}


@cache
def _announce() -> None:
    logging.getLogger("lisco").warning(
        "LISCO is compiling its solver for this machine. That takes up to a minute, once for each install."
    )


class _Cache(caching.NullCache):
    """Unlike numba's own, it ignores where the source lies, and reads from folders that it cannot write to."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"

    def _file(self, signature: Any, triple: str, processor: str, features: str) -> str:
        key = self._name, str(signature), triple, processor, features, numba.__version__, sys.implementation.cache_tag
        return hashlib.sha256(repr(key).encode()).hexdigest()[:32]

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        triple, processor, features = context.codegen().magic_tuple()
        baselines = [(name, "") for name, needs in _BASELINES.items() if needs <= set(features.split(","))]
        for target in [(processor, features), *(() if os.environ.get("NUMBA_CPU_NAME") else baselines)]:
            if data := code_cache.read(_FOLDER, self._file(signature, triple, *target)):
                return compiler.CompileResult._rebuild(context, *pickle.loads(data))
        _announce()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        assert not result.library.has_dynamic_globals, "a kernel may not read a large global array"
        name = self._file(signature, *result.codegen.magic_tuple())
        code_cache.write(_FOLDER, name, serialize.dumps(result._reduce()))
        code_cache.forget_older(_PREFIX, _RELEASES_KEPT)


class _Library(codegen.JITCodeLibrary):
    """Optimises and translates only what Python can call.

    Numba does both for every function together with all that it calls, so the innermost would pass through LLVM
    once for each function above them.
    """

    _is_inner = False

    def finalize(self) -> None:
        names = [function.name for function in self.get_defined_functions()]
        has_wrapper = any(name.startswith(("_ZN7cpython", "cfunc.")) for name in names)
        self._is_inner = not has_wrapper and any(name.startswith("_ZN") for name in names)
        if not self._is_inner:
            self._link_callees(self._final_module)
            self._linking_libraries.clear()
            super().finalize()
            return
        for function in self.get_defined_functions():
            if function.linkage == llvm.Linkage.external:
                function.linkage = "linkonce_odr"  # so that it is dropped once it has been inlined everywhere
        self._finalize_dynamic_globals()
        self._finalized = True

    def _link_callees(self, module: llvm.ModuleRef) -> llvm.ModuleRef:
        """Each once, and after all its callers: the linker takes only what is called by then."""
        callees: dict[Any, None] = {}

        def visit(library: Any) -> None:
            for callee in library._linking_libraries:
                if callee not in callees:
                    if getattr(callee, "_is_inner", False):
                        visit(callee)
                    callees[callee] = None

        visit(self)
        for callee in reversed(callees):
            self._reload_init.update(callee._reload_init)
            is_inner = getattr(callee, "_is_inner", False)
            module.link_in(callee._final_module if is_inner else callee._get_module_for_linking(), preserve=True)
        return module

    def _get_module_for_linking(self) -> llvm.ModuleRef:
        """For a caller that numba compiles in its own way."""
        return self._link_callees(self._final_module.clone()) if self._is_inner else super()._get_module_for_linking()

    def _optimize_functions(self, module: llvm.ModuleRef) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Most loops are short. Unrolled, they would leave more to a scalar remainder, and take longer to compile."""
        tuning = llvm.create_pipeline_tuning_options(speed_level=3)
        tuning.loop_vectorization, tuning.loop_interleaving, tuning.loop_unrolling = True, False, False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda name, environment: None) if self._is_inner else self._codegen


class _EntryCompiler(compiler.Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        generator = self.state.targetctx.codegen()
        with global_compiler_lock:
            theirs, generator._library_class = generator._library_class, _Library
            collects = gc.isenabled()
            gc.disable()  # it would search the compiler's objects again and again, for a tenth of the time
            try:
                return super().compile_extra(function)
            finally:
                if collects:
                    gc.enable()
                generator._library_class = theirs


def _compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    return numba.njit(error_model="numpy", no_cfunc_wrapper=True, **options)


def entry(function: Callable[..., Any]) -> Any:
    """Called from Python. Its cached code contains every kernel that it calls."""
    dispatcher = _compiler(nogil=True, pipeline_class=_EntryCompiler)(function)
    dispatcher._cache = _Cache(function)
    return dispatcher


# Called from compiled code only. Without numba's runtime it cannot allocate and counts no references.
kernel = _compiler(_nrt=False, no_cpython_wrapper=True)

# The same, but always written into its caller, for a part of an inner loop that takes many arrays.
inner_kernel = _compiler(_nrt=False, no_cpython_wrapper=True, forceinline=True)

# A kernel that is free to reorder sums so that they vectorise. NaN and infinity keep their meaning.
vector_kernel = _compiler(_nrt=False, no_cpython_wrapper=True, fastmath={"reassoc", "contract"})
