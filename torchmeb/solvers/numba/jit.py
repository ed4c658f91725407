"""How the kernels' functions are compiled and cached."""

import hashlib
import pathlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import codegen, compiler

from torchmeb.geometry import base, membership
from torchmeb.solvers import explained_gap

Function = TypeVar("Function", bound=Callable[..., Any])


def _source_digest() -> str:
    """Of all that ends up in the machine code. Numba's cache looks only at a function's own file."""
    borrowed = [
        pathlib.Path(str(module.__file__)) for module in (base, membership, explained_gap)
    ]  # for their constants
    paths = [*sorted(pathlib.Path(__file__).parent.rglob("*.py")), *borrowed]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths if path.is_file())).hexdigest()[:12]


_DIGEST = _source_digest()

# The functions allocate nothing, so they need neither the GIL nor reference counts.
_njit: Any = numba.njit  # its annotations lack the options that we need
_OPTIONS = {"nogil": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """A function that Python calls. It is cached on disk, with all that it calls."""
    function.__qualname__ += f"_{_DIGEST}"  # the cache's files are named after this
    try:
        return _njit(cache=True, fastmath=False, **_OPTIONS)(function)
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return _njit(fastmath=False, **_OPTIONS)(function)


def stage(*, reorder: bool = False, inline: bool = False) -> Callable[[Function], Function]:
    """A function that only kernels call.

    Args:
        reorder: Lets sums vectorise. NaN and infinity keep their meaning either way.
        inline: For a stage whose call would show in the time of a tiny set. Otherwise LLVM decides.
    """

    def decorate(function: Function) -> Function:
        function.__qualname__ += f"_{_DIGEST}"
        compiled = _njit(
            fastmath={"reassoc", "contract", "nsz"} if reorder else False,
            forceinline=inline,
            pipeline_class=_StageCompiler,
            no_cpython_wrapper=True,
            **_OPTIONS,
        )(function)
        # Numba would compile it once more for each constant that it is called with.
        template = compiled.get_call_template
        compiled.get_call_template = lambda types, named: template(tuple(map(numba.types.unliteral, types)), named)
        return cast(Function, compiled)

    return decorate


class _StageLibrary(codegen.JITCodeLibrary):
    """Keeps a stage's LLVM code for the kernels to link, and leaves optimising and emitting it to them.

    Numba would do both for the stage itself and again for each function above it, which doubles the time to compile.
    This overrides a private step. Should Numba rename what it uses, it does nothing, and only the time suffers.
    """

    def _optimize_final_module(self) -> None:
        if getattr(self, "_shared_module", "renamed") is not None:
            super()._optimize_final_module()
            return
        self._shared_module = self._final_module.clone()
        for module, linkage in [(self._shared_module, "linkonce_odr"), (self._final_module, "available_externally")]:
            for function in module.functions:
                if not function.is_declaration:
                    function.linkage = linkage


class _StageCompiler(compiler.Compiler):
    def __init__(self, typing_context: Any, target_context: Any, library: Any, *rest: Any, **named: Any) -> None:
        library = _StageLibrary(target_context.codegen(), "stage")
        super().__init__(typing_context, target_context, library, *rest, **named)
