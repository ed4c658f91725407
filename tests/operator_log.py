"""Record what a computation asks of a device."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

# Their output's shape, or the host's next move, depends on values.
SYNCHRONISING = {"_local_scalar_dense", "nonzero", "equal", "bincount", "unique_consecutive", "_unique2"}


class OperatorLog(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = self.synchronisations = self.largest = 0
        self.dtypes = set()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        self.calls += not operator.is_view
        self.synchronisations += operator.overloadpacket.__name__ in SYNCHRONISING
        for value in tree_leaves(result):
            if isinstance(value, torch.Tensor) and not operator.is_view:
                self.largest = max(self.largest, value.numel())
                self.dtypes.add(value.dtype)
        return result
