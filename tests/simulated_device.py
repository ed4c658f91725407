"""A second device with real values, to test on a machine without one where tensors end up.

Its tensors report the device `lazy`, which every build of torch can name, and keep their values in a CPU tensor.
As on CUDA, an operation may mix them only with host scalars and host indices, and reading one is a wait.
"""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE = torch.device("lazy", 0)
READS = {"_local_scalar_dense", "nonzero", "_unique2", "equal"}


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        remote = cls._make_wrapper_subclass(cls, values.shape, values.stride(), dtype=values.dtype, device=DEVICE)
        remote.values_on_host = values
        return remote

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        raise RuntimeError(f"{operator} needs an active SimulatedDevice.")

    def __repr__(self):
        return f"Remote({self.values_on_host})"

    def tolist(self):
        return self.cpu().tolist()


class SimulatedDevice(TorchDispatchMode):
    """Inside it, `.to(DEVICE)` works. It counts the reads of the device's values."""

    def __init__(self):
        super().__init__()
        self.reads = 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        name = operator.overloadpacket.__name__
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        takes_remote = any(isinstance(tensor, Remote) for tensor in tensors)
        gives_remote = takes_remote
        if kwargs.get("device") is not None:
            gives_remote = kwargs["device"].type == DEVICE.type
            kwargs["device"] = torch.device("cpu")
        if takes_remote:
            _require_one_device(name, args, tensors)
            self.reads += name in READS or not gives_remote

        host_args, host_kwargs = tree_map_only(Remote, lambda remote: remote.values_on_host, (args, kwargs))
        result = operator(*host_args, **host_kwargs)
        if name.endswith("_"):
            return args[0]
        return tree_map_only(torch.Tensor, Remote, result) if gives_remote else result


def _require_one_device(name, args, tensors):
    if name == "copy_":
        return
    if name in ("index", "index_put", "index_put_") and isinstance(args[0], Remote):
        tensors = args[2:3]
    if any(not isinstance(tensor, Remote) and tensor.dim() > 0 for tensor in tensors):
        raise RuntimeError(f"{name} got tensors on both {DEVICE} and the CPU.")
