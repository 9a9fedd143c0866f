"""Tables that are held as arrays: NumPy's .npy and .npz, and MATLAB's .mat."""

import io
import math
import struct
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from gprisk.errors import InputError
from gprisk.study.tables.binary import in_stretches, of_columns, reading
from gprisk.study.tables.files import MAX_UNPACKED, check_size
from gprisk.study.tables.table import Table, TableOptions, plain_name

ARRAYS = {"x": "column", "inputs": "column", "y": "output", "outputs": "output"}
"""What the columns of these matrices are called, unless the file holds their names."""

MATRIX, COMPRESSED, NUMBER_TYPES = 14, 15, {*range(1, 8), 9, 12, 13, 16, 17, 18}
"""The types of the elements in a MAT-file. Text counts as numbers."""

SAVE_AS_V7 = "Save it again with save('runs.mat', '-v7'), or as CSV."


class Column(NamedTuple):
    """One column of an array. If it `is_named` the file gave its name, and else it was made up."""

    name: str
    values: np.ndarray
    is_named: bool
    alias: str = ""  # the array's own name, if it is a vector


def read_npy(path: Path, content: bytes, options: TableOptions) -> Table:
    """Read one array, which has a row for each run. Only the fields of records have names."""
    with reading(path, "a NumPy array"):
        array = _numpy_array(path, io.BytesIO(content))
        if array.ndim not in (1, 2):
            raise InputError(
                f"{path}: its array has {array.ndim} dimensions. Save one with a row for each "
                "run, and a column for each input or output."
            )
        is_matrix = not array.dtype.names
        return _table(
            path, {"x": array.reshape(len(array), -1) if is_matrix else array}, (), options
        )


def read_npz(path: Path, content: bytes, wanted: Sequence[str], options: TableOptions) -> Table:
    with reading(path, "a NumPy archive"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        arrays = {
            name.removesuffix(".npy"): _numpy_array(path, archive.open(name))
            for name in archive.namelist()
        }
        return _table(path, arrays, wanted, options)


def _numpy_array(path: Path, file: IO[bytes]) -> np.ndarray:
    """Return an array, after checking the size that it claims. Nothing is ever unpickled."""
    is_first_version = np.lib.format.read_magic(file) == (1, 0)
    formats = np.lib.format
    read_header = (
        formats.read_array_header_1_0 if is_first_version else formats.read_array_header_2_0
    )
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise InputError(
            f"{path}: it holds Python objects, and loading those could run any code. Save arrays "
            "of numbers or of text, as with array.astype(float), or save it as CSV."
        )
    check_size(path, unpacked=math.prod(shape) * dtype.itemsize)
    file.seek(0)
    return formats.read_array(file, allow_pickle=False)


def read_mat(path: Path, content: bytes, wanted: Sequence[str], options: TableOptions) -> Table:
    """Read the vectors, matrices and structs in a MAT-file of version 4 to 7."""
    if content.startswith((b"MATLAB 7", b"\x89HDF")):
        raise InputError(
            f"{path}: it is an HDF5 file, as MATLAB writes with -v7.3, which gprisk does not "
            f"read. {SAVE_AS_V7}"
        )
    if content.startswith(b"# Created by Octave"):
        raise InputError(f"{path}: it is in Octave's own format. {SAVE_AS_V7}")
    from scipy.io import loadmat

    with reading(path, "a MAT-file"):
        _check_elements(path, content)
        held = loadmat(io.BytesIO(content))
        arrays = _named_apart(
            [x for name in held if name[:2] != "__" for x in _mat_arrays(name, held[name])]
        )
        has_objects = "__function_workspace__" in held
        if not any(array.size > 1 and array.dtype.kind != "U" for array in arrays.values()):
            objects = "A MATLAB table cannot be read: use writetable, or save table2struct(T)."
            advice = objects if has_objects else "Save a vector for each input and output."
            raise InputError(f"{path}: it holds no vector or matrix of numbers. {advice}")
        return _table(path, arrays, wanted, options)


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yield the type and the data of each element in a stretch of a MAT-file."""
    at = 0
    while at + 8 <= len(content):
        kind, length = struct.unpack_from(f"{order}II", content, at)
        if kind >> 16:  # a small element, whose length and data are within its tag
            yield kind & 0xFFFF, content[at + 4 : at + 8]
            length = 0
        else:
            yield kind, content[at + 8 : at + 8 + length]
        at += 8 + length + (-length % 8) * (kind != COMPRESSED)


def _check_elements(path: Path, content: bytes) -> None:
    """Refuse a MAT-file that unpacks to too much, or whose damage would crash SciPy's reader."""
    order, size = {b"IM": "<", b"MI": ">"}.get(content[126:128]), 0
    for kind, data in _elements(memoryview(content)[128:], order) if order else ():
        if kind == COMPRESSED:  # its checksum shows any damage
            size += len(zlib.decompressobj().decompress(data, MAX_UNPACKED + 1 - size))
            check_size(path, unpacked=size)
        elif order:
            _check_matrix(data, order)


def _check_matrix(content: memoryview, order: str) -> None:
    parts = list(_elements(content, order))
    flags = struct.unpack_from(f"{order}I", parts[0][1])[0] if parts else 0
    has_numbers = 4 <= flags & 0xFF <= 15
    needed = 4 + bool(flags & 0x800) + 2 * (flags & 0xFF == 5)  # more if complex, or sparse
    if has_numbers and (len(parts) < needed or any(x not in NUMBER_TYPES for x, _ in parts)):
        raise ValueError("a variable's values are not whole")
    for data in (data for kind, data in parts if kind == MATRIX):
        _check_matrix(data, order)


def _named_apart(arrays: list[tuple[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Call each field by its own name, or by its whole path if another array has that name."""
    fields = [path.rpartition(".")[2] for path, _ in arrays]
    counts = Counter(fields)
    return {
        path if counts[field] > 1 else field: array
        for field, (path, array) in zip(fields, arrays, strict=True)
    }


def _mat_arrays(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Yield a variable as plain arrays: a vector with one dimension, or a struct's as `s.field`."""
    if type(value) is not np.ndarray or not value.size:
        return  # a sparse matrix, a function or an object
    if value.dtype.names:
        for field in value.dtype.names:
            held = value[field].item() if value.size == 1 else value[field]
            yield from _mat_arrays(f"{name}.{field}", held)
    elif value.dtype.kind == "U":
        yield name, np.char.strip(value) if value.size > 1 else value.reshape(())
    elif value.dtype.hasobject:  # cells, or a field of many structs
        cells = value.ravel().tolist()
        are_single = (type(x) is np.ndarray and x.size < 2 for x in cells)
        is_vector = value.size == max(value.shape) and all(are_single)
        if is_vector and all(x.dtype.kind in "Ubiuf" for x in cells):
            yield name, np.array([x.item() if x.size else math.nan for x in cells])
    else:
        yield name, value.squeeze()


def _table(
    path: Path, arrays: Mapping[str, np.ndarray], wanted: Sequence[str], options: TableOptions
) -> Table:
    """Return the table of all columns; or, if they differ in length, of those like the `wanted`."""
    columns = list(_columns(path, dict(_by_element(path, arrays, wanted))))
    keys = set(map(plain_name, wanted))
    lengths = {len(x.values) for x in columns if plain_name(x.name) in keys}
    if len(lengths) == 1:
        columns = [column for column in columns if len(column.values) in lengths]
    by_length = {len(column.values): column.name for column in reversed(columns)}
    if len(by_length) != 1:
        listed = ", ".join(f'"{name}" has {size:,}' for size, name in list(by_length.items())[:4])
        cause = f"its arrays differ in length ({listed})" if columns else "it holds no runs"
        raise InputError(f"{path}: {cause}. Save only arrays with one entry for each run.")
    names = [column.name for column in columns]
    values = [chain.from_iterable(x.tolist() for x in in_stretches(own.values)) for own in columns]
    table = of_columns(path, names, values, options, headed=all(x.is_named for x in columns))
    return replace(table, aliases=[column.alias for column in columns])


def _by_element(
    path: Path, arrays: Mapping[str, np.ndarray], wanted: Sequence[str]
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the arrays, with a vector for each column of a matrix `ax` if `ax[0]` is wanted."""
    for name, array in arrays.items():
        if array.ndim == 2 and f"{name}[0]" in wanted:
            check_size(path, columns=array.shape[1])
            yield from ((f"{name}[{at}]", column) for at, column in enumerate(array.T))
        else:
            yield name, array


def _columns(path: Path, arrays: Mapping[str, np.ndarray]) -> Iterator[Column]:
    """Yield the columns of the vectors, records and matrices, with the outputs' matrix last."""
    labels = {
        k.lower(): np.atleast_1d(x).tolist() for k, x in arrays.items() if x.dtype.kind == "U"
    }
    has_matrix = any(x.ndim == 2 for name, x in arrays.items() if name.lower() in ARRAYS)
    count = 0
    for name in sorted(arrays, key=lambda name: ARRAYS.get(name.lower()) == "output"):
        array = arrays[name]
        if not array.ndim or array.ndim > 2 or name.lower().endswith(("names", "columns")):
            continue
        count += array[:1].size * len(array.dtype.names or [name])
        check_size(path, rows=len(array), columns=count)
        if array.dtype.names:
            yield from (Column(key, array[key].ravel(), True) for key in array.dtype.names)
            continue
        stem = ARRAYS.get(name.lower(), name) if has_matrix else name
        parts = array.reshape(len(array), -1).T
        role = {"column": "input_names", "output": "output_names"}.get(stem, "")
        given = (labels.get(key, []) for key in (role, f"{name.lower()}_names", "names", "columns"))
        own = next((names for names in given if len(names) == len(parts)), None)
        if own is None and array.ndim == 1 and stem == name:
            own = [name]
        for at, part in enumerate(parts):
            yield Column(
                own[at] if own else f"{stem}{at + 1}",
                part,
                own is not None,
                name * (array.ndim == 1),
            )
