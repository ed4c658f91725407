"""How the kernels are compiled. Python calls a `kernel`, and a kernel calls `stage`s."""

import functools
import types
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import numba

from torchmeb.solvers.backend import Unavailable
from torchmeb.solvers.numba.runtime import cache
from torchmeb.solvers.numba.runtime.views import borrow, internals

Function = TypeVar("Function", bound=Callable[..., Any])

_DIGEST = cache.source_digest()
# Threads run kernels side by side, and a division by zero gives infinity or NaN.
_njit: Any = functools.partial(numba.njit, nogil=True, error_model="numpy")


def kernel(function: Function) -> Function:
    """A function that Python calls. It is compiled on first use and cached on disk, with all that it calls.

    It sees its arguments as `views`. It must not allocate or raise, so an error means a failure to compile or load.

    To find the types of its arguments takes longer than a small solve. A caller can spare that by the keyword
    `variant`: any key that differs between calls whose types differ.
    """
    if function.__closure__:
        raise TypeError(f"{function.__name__} is a closure, whose variants the cache could not tell apart.")
    # A closure over the stage would get a new key in Numba's cache in each process.
    entry = types.FunctionType(_entry.__code__, {**globals(), "_body": stage(inline=True)(function)})
    entry.__name__, entry.__qualname__ = function.__name__, f"{function.__module__}.{function.__name__}"
    compiled = _cached(entry)
    variants: dict[Hashable, Callable[[tuple], Any]] = {None: compiled}

    @functools.wraps(function)
    def call(*arguments: Any, variant: Hashable = None) -> Any:
        try:
            if variant not in variants:
                variants[variant] = compiled.compile((numba.typeof(arguments),))
            return variants[variant](arguments)
        except (MemoryError, Warning):
            raise
        except Exception as error:
            raise Unavailable(
                f"Numba {numba.__version__} cannot compile or load torchmeb's CPU kernel {function.__name__} "
                f"({type(error).__name__}: {error}). Set NUMBA_CACHE_DIR to an empty folder or install another "
                "version of Numba, and please report this."
            ) from error

    return cast(Function, call)


def stage(*, reorder: bool = False, inline: bool = False) -> Callable[[Function], Function]:
    """A function that only kernels and other stages call.

    Args:
        reorder: Lets sums vectorise. NaN and infinity keep their meaning either way.
        inline: For a stage whose call would show in the time of a tiny set. Otherwise LLVM decides.
    """
    fastmath = {"reassoc", "contract", "nsz"} if reorder else False
    return _njit(fastmath=fastmath, forceinline=inline, **(internals.STAGE_OPTIONS if internals else {}))


_body: Any = None


def _entry(arguments: tuple) -> Any:
    """Each kernel is a copy of this function, with a `_body` of its own."""
    return _body(*borrow(arguments))


def _cached(function: Callable[..., Any]) -> Any:
    if internals and _DIGEST:
        compiled = _njit(function, fastmath=False, **internals.KERNEL_OPTIONS)
        internals.use_own_cache(compiled, _DIGEST)
        return compiled
    # Numba's cache watches only the kernel's own file, but it names its files after this.
    function.__qualname__ += f"_{_DIGEST!s:.16}"
    try:
        return _njit(function, fastmath=False, cache=True)
    except RuntimeError as error:  # it found no writable folder
        cache.warn_unsaved(error)
        return _njit(function, fastmath=False)
