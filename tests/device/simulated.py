"""A stand-in for a GPU: a torch back end whose tensors wrap CPU data.

It gives real numbers, refuses to mix its tensors with the CPU's as CUDA does, and counts what
would make a GPU wait or work. It can be short of memory. A process can register it only once,
before its first backward.
"""

from collections import Counter
from functools import cache
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import torch
from torch.utils import backend_registration

aten = torch.ops.aten
NAME = "simulated"
COUNTS = Counter()
CPU, ORDERS = torch.device("cpu"), np.random.default_rng(0)

MOST_SIDES = 524_280
"""A batched triangular solve is silently wrong beyond so many right-hand sides, as on CUDA."""

TRANSFERS = {aten._to_copy, aten.copy_}
TAKE_CPU_INDICES = {aten.index, aten.index_put_, aten.index_put, aten._index_put_impl_}
EMPTY = {aten.empty, aten.empty_like, aten.empty_strided}
READ_BACK = {
    *(aten._local_scalar_dense, aten.equal, aten.nonzero, aten.masked_select, aten._unique2),
    *(aten._linalg_check_errors, aten.allclose, aten.bincount, aten.repeat_interleave),
}


class Module(backend_registration._DummyBackendModule):
    memory = 2**31
    others = 0  # the bytes that other programs hold
    cached = 0  # the bytes that torch holds for reuse
    largest = 2**62  # the bytes in the largest tensor that can be made, whatever is said to be free

    def get_device_properties(self, device=None):
        return SimpleNamespace(total_memory=self.memory)

    def mem_get_info(self, device=None):
        return self.memory - self.others - self.cached, self.memory

    def memory_reserved(self, device=None):
        return self.cached

    def memory_allocated(self, device=None):
        return 0

    def empty_cache(self):
        pass


MODULE = Module()


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        with torch._C.DisableTorchFunction():
            tensor = cls._make_wrapper_subclass(
                cls,
                held.shape,
                held.stride(),
                held.storage_offset(),
                None,
                held.dtype,
                device=cls.place,
            )
        tensor.held = held
        return tensor

    def __repr__(self):
        return f"OnDevice({self.held})"

    def __tensor_flatten__(self):
        return ["held"], None

    @staticmethod
    def __tensor_unflatten__(inner, *_):
        return OnDevice(inner["held"])

    @property
    def data(self):
        return OnDevice(self.held)

    @data.setter
    def data(self, other):
        torch.Tensor.data.__set__(self, other)
        self.held = other.held

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return run(func, *args, **(kwargs or {}))


class Operation(NamedTuple):
    """What is known of one of torch's operations before it runs. It is worked out once."""

    is_transfer: bool
    is_copy: bool
    takes_cpu_indices: bool
    reads_back: bool
    is_mutable: bool
    is_launch: bool
    is_view: bool

    @staticmethod
    @cache
    def of(func):
        kind = func.overloadpacket
        return Operation(
            *(kind in TRANSFERS, kind is aten.copy_, kind in TAKE_CPU_INDICES, kind in READ_BACK),
            *(func._schema.is_mutable, not func.is_view and kind not in EMPTY, func.is_view),
        )


def unwrapped(value, found):
    """Return an argument with the CPU's tensors in it, and add those that it had to `found`."""
    if isinstance(value, torch.Tensor):
        found.append(value)
        return value.held if type(value) is OnDevice else value
    return [unwrapped(x, found) for x in value] if isinstance(value, list | tuple) else value


def run(func, *args, **kwargs):
    operation, tensors = Operation.of(func), []
    held = unwrapped(args, tensors)
    kwargs = {name: unwrapped(value, tensors) for name, value in kwargs.items()}
    leaves = kwargs.get("device") is not None and torch.device(kwargs["device"]).type == "cpu"
    count_traffic(func, operation, args, tensors, leaves)
    if kwargs.get("device") is not None:
        kwargs["device"] = CPU
    result = with_cudas_faults(func, held, kwargs)
    results = result if isinstance(result, list | tuple) else [result]
    if not operation.is_view:
        sizes = [x.nbytes for x in results if isinstance(x, torch.Tensor)]
        if sizes and not operation.is_mutable and not leaves:
            allocate(max(sizes))
        COUNTS["launches"] += operation.is_launch

    def wrapped(value):
        if not isinstance(value, torch.Tensor):
            return value
        for original in tensors if operation.is_mutable else ():
            if getattr(original, "held", original) is value:
                return reshaped(original, value)
        return value if leaves else OnDevice(value)

    return type(result)(map(wrapped, result)) if results is result else wrapped(result)


def count_traffic(func, operation, args, tensors, leaves):
    """Refuse the CPU's tensors where CUDA would, and count the uploads and the waits."""
    strays = [t for t in tensors if type(t) is not OnDevice and t.dim()]
    if operation.takes_cpu_indices and type(args[0]) is OnDevice:
        COUNTS["uploads"] += len(strays)
        strays = [t for t in strays if t.is_floating_point()]
    if strays and not operation.is_transfer:
        raise RuntimeError(f"{func}: expected all tensors on {NAME}:0, but found one on the cpu")
    masked = operation.takes_cpu_indices and any(
        t.dtype == torch.bool for t in args[1] if t is not None
    )
    downloads = leaves or (operation.is_copy and type(args[0]) is not OnDevice)
    if operation.reads_back or masked or downloads:
        COUNTS["synchronisations"] += 1
    if strays and not downloads:
        COUNTS["uploads"] += 1


def with_cudas_faults(func, args, kwargs):
    """Run an operation. A wide solve is wrong, and `index_add_` adds in another order each time."""
    if func is aten.index_add_.default:
        order = torch.from_numpy(ORDERS.permutation(len(args[2])))
        args[2:4] = args[2][order], args[3].index_select(args[1], order)
    result = func(*args, **kwargs)
    if func is aten.linalg_solve_triangular.default and result.dim() > 2:
        result[..., MOST_SIDES:] = 0
    return result


def allocate(size):
    if size > COUNTS["largest"]:
        COUNTS["largest"] = size
    if size > MODULE.largest:
        COUNTS["refusals"] += 1
        raise torch.cuda.OutOfMemoryError(f"{NAME} out of memory. Tried {size} bytes.")


def reshaped(original, value):
    """Return the tensor that an operation has changed in place, with any new shape."""
    if type(original) is OnDevice and (
        original.shape != value.shape or original.stride() != value.stride()
    ):
        with torch.utils._mode_utils.no_dispatch():
            original.data = OnDevice(value)
    return original


def register():
    """Register the back end, and return its device and the library that must stay alive."""
    backend_registration._setup_privateuseone_for_python_backend(NAME, MODULE)
    OnDevice.place = torch.device(NAME, 0)
    library = torch.library.Library("aten", "IMPL")
    factories = (aten.empty.memory_format, aten.empty_strided.default, aten.arange.start_step)
    factories += (aten.arange.default, aten.arange.start, aten.eye.default, aten.eye.m)
    factories += (aten.logspace.default, aten.linspace.default)
    for func in factories:
        library.impl(func, lambda *a, func=func, **k: run(func, *a, **k), "PrivateUse1")

    def copy_from(source, target, non_blocking=False):
        return run(aten.copy_.default, target, source)

    library.impl("_copy_from", copy_from, "PrivateUse1")
    return OnDevice.place, library
