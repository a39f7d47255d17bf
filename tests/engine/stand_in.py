"""A second device that computes on the CPU, but is as strict as a GPU and counts what it is asked.

It also takes the liberties that a GPU may take: its inexact results differ in their last digits,
its fresh memory holds rubbish, and it can be made to run out of memory at random.

Registering it cannot be undone, so it is only used in a process of its own.
"""

from collections import Counter
from contextlib import contextmanager
from unittest import mock

import numpy as np
import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode

from ift_torch.engine.workspace import Workspace

NAME = "standin"
IS_POSSIBLE = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")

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
HANDING_TO_NUMPY = {"lift_fresh", "detach", "resolve_conj", "resolve_neg"}
SCATTERS = {"scatter_add", "index_add"}
PRODUCTS = {"mm", "bmm", "matmul", "addmm", "baddbmm", "mv", "dot", "einsum"}
UNINITIALISED = {"empty", "new_empty", "empty_like"}
# A GPU rounds these otherwise, adds in another order, or fuses a product with a sum.
INEXACT = PRODUCTS | {
    *("sum", "mean", "cumsum", "embedding_bag", "addcmul", "linalg_solve_ex", "linalg_vector_norm"),
    *("exp", "log", "log1p", "sigmoid", "softmax", "log_softmax", "logsumexp", "sqrt", "pow"),
}


class Remote(torch.Tensor):
    """A tensor on the stand-in. The numbers are in `inner`, on the CPU."""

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
    """Arguments are nested one list deep at most. PyTorch's general walk would double the time."""
    lists = (value if isinstance(value, list | tuple) else [value] for value in values)
    return [value for in_list in lists for value in in_list if isinstance(value, torch.Tensor)]


def with_tensors(change, value):
    if isinstance(value, list | tuple):
        return type(value)([with_tensors(change, part) for part in value])
    return change(value) if isinstance(value, torch.Tensor) else value


def on_host(tensor):
    return tensor.inner if isinstance(tensor, Remote) else tensor


class StandIn(TorchDispatchMode):
    """While this mode is on, it carries out all operations on the stand-in.

    Attributes:
        counts: Of operations, uploads, host reads and so on.
        names: The operations that were used on the device.
        chance_of_no_memory: For each operation that needs memory.
    """

    def __init__(self):
        super().__init__()
        self.counts = Counter()
        self.names = set()
        self.chance_of_no_memory = 0.0
        self.generator = np.random.default_rng(0)

    @contextmanager
    def short_of_memory(self, chance):
        """Memory runs out at random, but only within work that could be made smaller."""
        try_run = Workspace.try_run

        def risky_run(space, work, n_bytes, is_smallest):
            before = self.chance_of_no_memory
            self.chance_of_no_memory = before if is_smallest else chance
            try:
                return try_run(space, work, n_bytes, is_smallest)
            finally:
                self.chance_of_no_memory = before

        with mock.patch.object(Workspace, "try_run", risky_run):
            yield

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        name = func.overloadpacket.__name__.rstrip("_").removeprefix("__")
        if name == "to":
            with self:
                return func.decompose(*args, **kwargs)
        tensors = tensors_in([*args, *kwargs.values()])
        is_remote = any(isinstance(tensor, Remote) for tensor in tensors)
        target = kwargs.get("device")
        stays = is_remote if target is None else torch.device(target).type == NAME
        if not (is_remote or stays):
            self.counts["on the host"] += name not in HANDING_TO_NUMPY
            return func(*args, **kwargs)
        if is_remote and any(not isinstance(tensor, Remote) and tensor.dim() for tensor in tensors):
            raise RuntimeError(f"{func} mixes tensors of two devices")

        if target is not None:
            kwargs["device"] = torch.device("cpu")
        args = with_tensors(on_host, args)
        kwargs = {key: with_tensors(on_host, value) for key, value in kwargs.items()}
        _refuse_what_a_gpu_would(name, args, tensors)
        if stays and not is_remote and tensors:
            self.counts["uploads"] += 1
            self.counts["blocking uploads"] += not kwargs.get("non_blocking")
        self._count(name, args, is_download=not stays)
        is_in_place = func._schema.is_mutable
        if not (is_in_place or func.is_view):
            self._risk_memory()

        output = func(*args, **kwargs)
        self._spoil(name, output)
        if is_in_place:
            return tensors[-1] if "out" in kwargs else tensors[0]
        return with_tensors(Remote, output) if stays else output

    def _count(self, name, args, is_download):
        self.names.add(name)
        self.counts["operations"] += 1
        indices = tensors_in(args[1:2]) if name.startswith("index") else []
        has_mask = any(index.dtype == torch.bool for index in indices)
        self.counts["host reads"] += name in HOST_READS or has_mask or is_download

    def _risk_memory(self):
        if self.chance_of_no_memory and self.generator.random() < self.chance_of_no_memory:
            self.counts["out of memory"] += 1
            raise torch.OutOfMemoryError("out of memory")

    def _spoil(self, name, output):
        if name not in UNINITIALISED and name not in INEXACT:
            return
        tensor = tensors_in([output])[0]
        values = tensor.numpy()
        if name in UNINITIALISED:
            values[...] = (
                np.nan if tensor.is_floating_point() else np.array(-1).astype(values.dtype)
            )
        elif tensor.is_floating_point():
            # Counts, and weights on their grid, add up exactly on any device.
            on_grid = values * (2**26 if tensor.dtype == torch.float64 else 1)
            is_inexact = np.isfinite(values) & (on_grid != np.rint(on_grid))
            ulps = self.generator.integers(-2, 3, values.shape, dtype=np.int8)
            with np.errstate(invalid="ignore"):
                np.add(values, ulps * np.spacing(values), out=values, where=is_inexact)


def _refuse_what_a_gpu_would(name, args, tensors):
    if name in SCATTERS and args[3].is_floating_point() and (args[3] % 1).any():
        raise RuntimeError(f"{name} adds fractions, in an order that a GPU does not fix")
    if name in PRODUCTS and not all(tensor.is_floating_point() for tensor in tensors):
        raise RuntimeError(f"{name} multiplies matrices of integers, which CUDA cannot")
    if name in PRODUCTS and any(tensor.dtype != torch.float64 for tensor in tensors):
        raise RuntimeError(f"{name} multiplies matrices in float32, which TF32 would coarsen")
    if _is_batched_outer_product(name, args):
        raise RuntimeError(f"{name} has the inner size 1, for which PyTorch compiles a kernel")


def _is_batched_outer_product(name, args):
    """On CUDA that goes to Triton, which needs a C compiler. `matmul` calls `bmm` for a batch."""
    if name not in ("bmm", "matmul"):
        return False
    left, right = args[:2]
    return (
        min(left.dim(), right.dim()) >= 2
        and max(left.dim(), right.dim()) >= 3
        and left.shape[-1] == 1
    )


def register():
    backend_registration._setup_privateuseone_for_python_backend(NAME)
