"""Every use of Numba's private interfaces. Each is here because it saves a third of some time, or more.

Importing this module fails if Numba lacks any of them. `jit` and `views` then do without it, the public way.
"""

import hashlib
import operator
import pickle
import sys
from collections.abc import Callable
from typing import Any

import llvmlite
import numba
from numba.core import codegen, compiler, serialize
from numba.core.typing import templates

from torchmeb.solvers.numba.runtime import cache


def _require(owner: Any, *names: str) -> None:
    operator.attrgetter(*names)(owner)


_CONFIG: Any = numba.config  # it sets its attributes as it reads the environment
_PROBE: Any = numba.njit(lambda: None)
_require(_PROBE, "_cache.load_overload", "_cache.save_overload")
_require(_PROBE.targetdescr.options, "_nrt", "no_cpython_wrapper", "no_cfunc_wrapper")
_require(_PROBE.targetctx.codegen(), "magic_tuple")
_require(codegen.JITCodeLibrary(_PROBE.targetctx.codegen(), "probe"), "_final_module", "_shared_module")
_require(codegen.JITCodeLibrary, "_optimize_final_module", "has_dynamic_globals")
_require(compiler.CompileResult, "_reduce", "_rebuild")
_require(templates, "AttributeTemplate.generic_resolve")
_require(serialize, "dumps")
_require(_CONFIG, "CACHE_DIR", "DEBUG_CACHE")


class _StageLibrary(codegen.JITCodeLibrary):
    """Keeps a stage's LLVM code for the kernels to link, and leaves optimising and emitting it to them.

    Numba would do both for the stage and again for each function above it. This saves 44% of the time to compile the
    kernel of soft balls.
    """

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()
        for module, linkage in [(self._shared_module, "linkonce_odr"), (self._final_module, "available_externally")]:
            for function in module.functions:
                if not function.is_declaration:
                    function.linkage = linkage


class _StageCompiler(compiler.Compiler):
    def __init__(self, typing_context: Any, target_context: Any, library: Any, *rest: Any, **named: Any) -> None:
        library = _StageLibrary(target_context.codegen(), "stage")
        super().__init__(typing_context, target_context, library, *rest, **named)


KERNEL_OPTIONS = {"_nrt": False}
"""No allocation and no reference counts. `_Cache` relies on it: Numba's runtime is set up with its compiler."""
STAGE_OPTIONS = {
    **KERNEL_OPTIONS,
    "pipeline_class": _StageCompiler,
    # A stage has no machine code of its own for these to call.
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}


def type_attributes(owner: type, type_of: Callable[[Any, str], Any]) -> None:
    """Let `type_of(type, name)` give the Numba type of any attribute of an `owner`.

    The public `overload_attribute` compiles a function for each, which doubles the time to compile a kernel.
    """

    @numba.extending.infer_getattr
    class Attributes(templates.AttributeTemplate):
        key = owner
        generic_resolve: Any = staticmethod(type_of)


class _Cache:
    """What a dispatcher asks of its cache, answered by `cache`.

    In a read-only image this spares each process the whole compilation. And it does not load Numba's compiler, as
    Numba's own cache does, which halves the time to the first ball of a later process.
    """

    cache_path = None

    def __init__(self, function: Any, digest: str) -> None:
        self.function = function
        self.digest = digest

    def load_overload(self, signature: Any, context: Any) -> Any:
        name = self._file_name(signature, context)
        data = cache.read(name, _CONFIG.CACHE_DIR)
        if data is None:
            return None
        if _CONFIG.DEBUG_CACHE:
            print(f"[cache] data loaded from {name!r}")
        result = compiler.CompileResult._rebuild(context, *pickle.loads(data))
        # Records of different classes can print alike, and so share a file.
        return result if result.signature.args == tuple(signature) else None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            if result.library.has_dynamic_globals:
                raise ValueError(f"{self.function.__name__} holds an address of this process")
            data = serialize.dumps(result._reduce())
            cache.write(self._file_name(signature, result.target_context), data, _CONFIG.CACHE_DIR)
        except (OSError, ValueError) as error:
            cache.warn_unsaved(error)

    def _file_name(self, signature: Any, context: Any) -> str:
        function = self.function
        versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
        processor = context.codegen().magic_tuple()
        key = repr((self.digest, function.__qualname__, signature, versions, processor))
        return f"{function.__name__}-{hashlib.sha256(key.encode()).hexdigest()[:32]}.nbc"


def use_own_cache(dispatcher: Any, digest: str) -> None:
    dispatcher._cache = _Cache(dispatcher.py_func, digest)
