"""How the kernel's functions are compiled, and the values that they share."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numba
import numpy as np

FLAT, STEREOGRAPHIC, LORENTZ, SPHERE = range(4)
STOP = 1
"""The threads' queue holds the next item, and then this flag."""
EPS = float(np.finfo(np.float64).eps)
BLOCK = 1024
"""Points per block of a scan: few enough that a block's values stay in the first-level cache."""

ZERO, ONE = cast(int, np.int64(0)), cast(int, np.int64(1))
"""Numba compiles a function once more for each plain literal that reaches it, but not for these."""

Array = Any


class Space(NamedTuple):
    kind: int
    curvature: float
    scale: float
    tolerance: float
    """How far off the manifold a point may be."""
    margin_floor: float
    """1 + κ‖y‖² is computed with compensation below this."""
    relative_error: float
    """The allowance for rounding in a distance."""


def jit(*, reorder: bool = False, entry: bool = False, inline: bool | str = True) -> Callable[[Any], Any]:
    """Compile without the GIL or reference counts: the functions allocate nothing.

    Args:
        reorder: Lets sums vectorise. NaN and infinity keep their meaning either way.
        entry: Python may call it. Leaving out the others' wrappers shortens the first call.
        inline: Passing arrays costs as much as solving a tiny set, so only what is large and rare is not inlined.
            "source" inlines before compiling, which spares LLVM a second pass over a function with one caller.
    """
    options: dict[str, Any] = {
        "nogil": True,
        "_nrt": False,
        "error_model": "numpy",
        "fastmath": {"reassoc", "contract", "nsz"} if reorder else False,
        "forceinline": bool(inline),
        "inline": "always" if inline == "source" else "never",
        "no_cfunc_wrapper": True,
        "no_cpython_wrapper": not entry,
    }

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # neither the install nor the user's cache folder is writable
            return numba.njit(**options)(function)

    return decorate
