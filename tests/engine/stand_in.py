"""A second device that computes on the CPU, but is as strict as a GPU and counts what is asked of it.

Registering it cannot be undone, so it is only used in a process of its own.
"""

from collections import Counter

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode

NAME = "standin"
HOST_READS = {
    "_local_scalar_dense",
    "item",
    "is_nonzero",
    "nonzero",
    "masked_select",
    "bincount",
    "equal",
    "unique",
}
SCATTERS = {"scatter_add", "scatter_add_", "index_add", "index_add_"}
PRODUCTS = {"mm", "bmm", "matmul", "addmm", "baddbmm", "mv", "dot"}
IS_POSSIBLE = hasattr(
    backend_registration, "_setup_privateuseone_for_python_backend"
)  # not in older PyTorch


class Remote(torch.Tensor):
    @staticmethod
    def __new__(cls, inner):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls,
            inner.shape,
            inner.stride(),
            inner.storage_offset(),
            dtype=inner.dtype,
            device=f"{NAME}:0",
        )
        tensor.inner = inner
        return tensor

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        raise RuntimeError("a tensor of the stand-in device was used outside its mode")


def tensors_in(values):
    """Arguments are nested one list deep at most, and PyTorch's general walk would double the tests' time."""
    flat = (
        each for value in values for each in (value if isinstance(value, list | tuple) else [value])
    )
    return [each for each in flat if isinstance(each, torch.Tensor)]


def with_tensors(change, value):
    if isinstance(value, list | tuple):
        return type(value)([with_tensors(change, each) for each in value])
    return change(value) if isinstance(value, torch.Tensor) else value


def on_host(tensor):
    return tensor.inner if isinstance(tensor, Remote) else tensor


class StandIn(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), func.overloadpacket.__name__
        if name == "to":
            with self:
                return func.decompose(*args, **kwargs)
        tensors = tensors_in([*args, *kwargs.values()])
        remote, target = any(isinstance(tensor, Remote) for tensor in tensors), kwargs.get("device")
        stays = remote if target is None else torch.device(target).type == NAME
        if not (remote or stays):
            self.counts["on the host"] += name not in (
                "lift_fresh",
                "detach",
                "resolve_conj",
                "resolve_neg",
            )
            return func(*args, **kwargs)
        if remote and any(not isinstance(tensor, Remote) and tensor.dim() for tensor in tensors):
            raise RuntimeError(f"{func} mixes tensors of two devices")
        if target is not None:
            kwargs["device"] = torch.device("cpu")
        args, kwargs = (
            with_tensors(on_host, args),
            {key: with_tensors(on_host, value) for key, value in kwargs.items()},
        )
        if name in SCATTERS and args[3].is_floating_point() and (args[3] % 1).any():
            raise RuntimeError(f"{func} adds fractions, in an order that a GPU does not fix")
        if name in PRODUCTS and not all(tensor.is_floating_point() for tensor in tensors):
            raise RuntimeError(f"{func} multiplies matrices of integers, which CUDA cannot")
        self.counts["uploads"] += stays and not remote and bool(tensors)
        masks = name.startswith("index") and any(
            each.dtype == torch.bool for each in tensors_in(args[1:2])
        )
        self.counts["operations"] += 1
        self.counts["host reads"] += name in HOST_READS or masks or not stays
        output = func(*args, **kwargs)
        if func._schema.is_mutable:
            return tensors[0]
        return with_tensors(Remote, output) if stays else output


def register():
    backend_registration._setup_privateuseone_for_python_backend(NAME)
