"""Lets a module that holds a `geoopt.Scaled` be pickled.

`Scaled` keeps its rescaled methods as bound methods of the instance. Unpickling those either recurses without
end or silently finds the base class's. A reducer, unlike a `__getstate__` of our own, also keeps a manifold
shared between the modules of a model.
"""

import copyreg
import inspect

import geoopt


def register_scaled_reducer() -> None:
    """Pickle `Scaled` as a call of its constructor, which binds the methods again, and then its state."""
    copyreg.pickle(geoopt.Scaled, _reduce_scaled)


def _reduce_scaled(manifold: geoopt.Scaled) -> tuple:
    state = {name: value for name, value in vars(manifold).items() if not inspect.ismethod(value)}
    return geoopt.Scaled, (manifold.base,), state
