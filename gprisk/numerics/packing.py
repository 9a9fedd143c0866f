"""Turning work and results into bytes for another process, and back.

Every tensor comes out on the device that it was on, whether it is a model's or a user's.
"""

import io
import pickle
from collections.abc import Sequence
from typing import Any

import cloudpickle
import numpy as np
import torch
from torch import Tensor

LARGE = 2**14
"""An array of at least this many bytes is a piece of its own, so that it can be sent only once."""


def pack(thing: Any) -> list[bytes]:
    """Return the pieces of an object: its pickle, and then the data of each of its large arrays."""
    content, arrays = io.BytesIO(), list[bytes]()

    def stays_in_the_pickle(buffer: pickle.PickleBuffer) -> bool:
        data = buffer.raw()
        if data.nbytes >= LARGE:
            arrays.append(data.tobytes())
        return data.nbytes < LARGE

    _Packer(content, protocol=5, buffer_callback=stays_in_the_pickle).dump(thing)
    return [content.getvalue(), *arrays]


def unpack(pieces: Sequence[bytes]) -> Any:
    """Return a new copy of the object that `pack` made these pieces of."""
    return pickle.loads(pieces[0], buffers=map(bytearray, pieces[1:]))


class _Packer(cloudpickle.Pickler):
    """A pickler that stores only a tensor's own numbers, where torch would store all it views."""

    def reducer_override(self, thing: Any) -> Any:
        # A parameter reduces itself to a plain tensor, which then comes here.
        if not isinstance(thing, Tensor) or type(thing) is torch.nn.Parameter:
            return super().reducer_override(thing)
        if thing.layout != torch.strided or thing.is_nested or thing.is_meta:
            return NotImplemented
        # In the order of memory and without repeats, a tensor and its transposed or expanded views
        # have the same bytes, and each keeps its layout.
        order = sorted(range(thing.dim()), key=thing.stride().__getitem__, reverse=True)
        distinct = tuple(slice(None) if step else slice(1) for step in thing.stride())
        numbers = thing.detach()[distinct].permute(order).cpu().contiguous()
        if type(numbers) is not Tensor:  # a user's own class
            return NotImplemented
        try:
            array = numbers.numpy(force=True)
        except TypeError:  # a type that NumPy lacks, such as bfloat16
            return NotImplemented
        needs_grad = thing.requires_grad and thing.is_leaf
        return _tensor, (array, np.argsort(order).tolist(), thing.shape, thing.device, needs_grad)


def _tensor(
    array: np.ndarray, axes: list[int], shape: torch.Size, device: torch.device, needs_grad: bool
) -> Tensor:
    tensor = torch.tensor(array, device=device).permute(axes).expand(shape)
    return tensor.detach().requires_grad_(needs_grad)
