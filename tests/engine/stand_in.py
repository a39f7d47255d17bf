"""A second device that computes on the CPU, but is as strict as a GPU and counts what is asked of it.

Registering it cannot be undone, so it is only used in a process of its own.
"""

from collections import Counter

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

NAME = "standin"
HOST_READS = {"_local_scalar_dense", "item", "is_nonzero", "nonzero", "masked_select", "bincount", "equal", "unique"}
SCATTERS = {"scatter_add", "scatter_add_", "index_add", "index_add_"}
PRODUCTS = {"mm", "bmm", "matmul", "addmm", "baddbmm", "mv", "dot"}
IS_POSSIBLE = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")  # not in older PyTorch


class Remote(torch.Tensor):
    @staticmethod
    def __new__(cls, inner):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, inner.shape, inner.stride(), inner.storage_offset(), dtype=inner.dtype, device=f"{NAME}:0"
        )
        tensor.inner = inner
        return tensor

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        raise RuntimeError("a tensor of the stand-in device was used outside its mode")


class StandIn(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), func.overloadpacket.__name__
        if name == "to":
            with self:
                return func.decompose(*args, **kwargs)
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        remote, target = any(isinstance(tensor, Remote) for tensor in tensors), kwargs.get("device")
        stays = remote if target is None else torch.device(target).type == NAME
        if not (remote or stays):
            self.counts["on the host"] += name not in ("lift_fresh", "detach", "resolve_conj", "resolve_neg")
            return func(*args, **kwargs)
        if remote and any(not isinstance(tensor, Remote) and tensor.dim() for tensor in tensors):
            raise RuntimeError(f"{func} mixes tensors of two devices")
        if target is not None:
            kwargs["device"] = torch.device("cpu")
        args, kwargs = tree_map(lambda x: x.inner if isinstance(x, Remote) else x, (args, kwargs))
        if name in SCATTERS and args[3].is_floating_point() and (args[3] % 1).any():
            raise RuntimeError(f"{func} adds fractions, in an order that a GPU does not fix")
        if name in PRODUCTS and not all(tensor.is_floating_point() for tensor in tensors):
            raise RuntimeError(f"{func} multiplies matrices of integers, which CUDA cannot")
        self.counts["uploads"] += stays and not remote and bool(tensors)
        masks = name.startswith("index") and any(getattr(x, "dtype", None) == torch.bool for x in tree_leaves(args[1]))
        self.counts["operations"] += 1
        self.counts["host reads"] += name in HOST_READS or masks or not stays
        output = func(*args, **kwargs)
        if func._schema.is_mutable:
            return tensors[0]
        return tree_map(lambda x: Remote(x) if stays and isinstance(x, torch.Tensor) else x, output)


def register():
    backend_registration._setup_privateuseone_for_python_backend(NAME)
