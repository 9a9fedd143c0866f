"""A stand-in for a GPU: a torch back end whose tensors wrap CPU data.

It gives real numbers, refuses to mix its tensors with the CPU's as CUDA does, and counts what
would make a GPU wait or work. It can be short of memory. A process can register it only once,
before its first backward.
"""

from collections import Counter
from types import SimpleNamespace

import torch
from torch.utils import backend_registration
from torch.utils._pytree import tree_leaves, tree_map

aten = torch.ops.aten
NAME = "simulated"
COUNTS = Counter()

MOST_SIDES = 524_280
"""A batched triangular solve is silently wrong beyond so many right-hand sides, as on CUDA."""

TRANSFERS = {aten._to_copy, aten.copy_}
TAKE_CPU_INDICES = {aten.index, aten.index_put_, aten.index_put, aten._index_put_impl_}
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
                strides=held.stride(),
                storage_offset=held.storage_offset(),
                dtype=held.dtype,
                device=torch.device(NAME, 0),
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


def run(func, *args, **kwargs):
    kind = func.overloadpacket
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    strays = [t for t in tensors if not isinstance(t, OnDevice) and t.dim()]
    if kind in TAKE_CPU_INDICES and isinstance(args[0], OnDevice):
        COUNTS["uploads"] += len(strays)
        strays = [t for t in strays if t.is_floating_point()]
    if strays and kind not in TRANSFERS:
        raise RuntimeError(f"{func}: expected all tensors on {NAME}:0, but found one on the cpu")
    target = kwargs.get("device")
    leaves = target is not None and torch.device(target).type == "cpu"
    masked = kind in TAKE_CPU_INDICES and any(
        t.dtype == torch.bool for t in tree_leaves(args[1]) if t is not None
    )
    downloads = leaves or (kind is aten.copy_ and not isinstance(args[0], OnDevice))
    COUNTS["synchronisations"] += kind in READ_BACK or masked or downloads
    COUNTS["uploads"] += bool(strays) and not downloads
    if target is not None:
        kwargs["device"] = torch.device("cpu")
    originals = {id(t.held if isinstance(t, OnDevice) else t): t for t in tensors}
    args, kwargs = tree_map(lambda x: x.held if isinstance(x, OnDevice) else x, (args, kwargs))
    result = func(*args, **kwargs)
    if kind is aten.linalg_solve_triangular and result.dim() > 2:
        result[..., MOST_SIDES:] = 0
    if not func.is_view and not func._schema.is_mutable and not leaves:
        made = (leaf for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor))
        COUNTS["largest"] = max(COUNTS["largest"], size := max((t.nbytes for t in made), default=0))
        if size > MODULE.largest:
            COUNTS["refusals"] += 1
            raise torch.cuda.OutOfMemoryError(f"{NAME} out of memory. Tried {size} bytes.")
    if not func.is_view and kind not in (aten.empty, aten.empty_like, aten.empty_strided):
        COUNTS["launches"] += 1
        touched = [leaf for leaf in tree_leaves((args, result)) if isinstance(leaf, torch.Tensor)]
        COUNTS["bytes"] += sum(t.numel() * t.element_size() for t in touched)

    def wrapped(value):
        if not isinstance(value, torch.Tensor):
            return value
        if id(value) not in originals or not func._schema.is_mutable:
            return value if leaves else OnDevice(value)
        original = originals[id(value)]
        if isinstance(original, OnDevice) and (original.shape, original.stride()) != (
            value.shape,
            value.stride(),
        ):
            with torch.utils._mode_utils.no_dispatch():  # an operation in place changed the shape
                original.data = OnDevice(value)
        return original

    return tree_map(wrapped, result)


def register():
    """Register the back end, and return its device and the library that must stay alive."""
    backend_registration._setup_privateuseone_for_python_backend(NAME, MODULE)
    library = torch.library.Library("aten", "IMPL")
    factories = (aten.empty.memory_format, aten.empty_strided.default, aten.arange.start_step)
    factories += (aten.arange.default, aten.arange.start, aten.eye.default, aten.eye.m)
    factories += (aten.logspace.default, aten.linspace.default)
    for func in factories:
        library.impl(func, lambda *a, func=func, **k: run(func, *a, **k), "PrivateUse1")

    def copy_from(source, target, non_blocking=False):
        return run(aten.copy_.default, target, source)

    library.impl("_copy_from", copy_from, "PrivateUse1")
    return torch.device(NAME, 0), library
