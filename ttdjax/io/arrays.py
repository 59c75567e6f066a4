"""Named arrays in NumPy, HDF5 and MATLAB files of any version. No pickle is ever loaded."""

import math
import struct
import zipfile
import zlib
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from ttdjax.errors import InputError

LARGEST_UNPACKED = 2_000_000_000

# Element types of MATLAB's version 5 to 7 files.
_MATRIX, _COMPRESSED, _PLAIN = 14, 15, {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}


class Grid(list):
    """The items of a MATLAB cell with several rows and columns, listed column by column."""

    n_rows: int = 1


def _cell(items: list[Any], shape: tuple[int, ...]) -> list[Any]:
    if len(shape) != 2 or min(shape) < 2:
        return items
    grid = Grid(items)
    grid.n_rows = shape[0]
    return grid


def container_of(path: Path) -> str:
    """Return `npz`, `npy`, `xlsx`, `mat`, `hdf5` or `text`, by the file's first bytes."""
    with path.open("rb") as file:
        head = file.read(520)
    if head.startswith(b"PK") and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            require_unpackable(sum(member.file_size for member in archive.infolist()))
            names = archive.namelist()
        if any(name.endswith(".npy") for name in names):
            return "npz"
        return "xlsx" if "xl/workbook.xml" in names else "text"
    if head.startswith(b"PK\x03\x04") and b"\0" in head:
        raise ValueError("the archive is cut short or damaged")
    if head.startswith(b"\x93NUMPY"):
        require_unpackable(path.stat().st_size)
        return "npy"
    if b"\x89HDF" in (head[:4], head[512:516]):
        return "hdf5"
    is_matlab = head[124:128] in (b"\0\1IM", b"\1\0MI")
    # A MATLAB version 4 file has no signature, so its suffix decides.
    return "mat" if is_matlab or (path.suffix.lower() == ".mat" and b"\0" in head) else "text"


def require_unpackable(size: int) -> None:
    """Refuse a file whose unpacked `size` in bytes exceeds the limit, to protect the memory."""
    if size > LARGEST_UNPACKED:
        raise InputError(
            f"It unpacks to more than the limit of {LARGEST_UNPACKED / 1e9:g} GB. Split it."
        )


def read_arrays(path: Path) -> dict[str, Any]:
    """Read the variables. A struct becomes a dict, and a cell or an array of structs a list."""
    container = container_of(path)
    if container == "npz":
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            return dict(archive)
    if container == "npy":
        # Memory-map first, so that a header cannot claim more data than the file holds.
        return {"array": np.array(np.load(path, mmap_mode="r", allow_pickle=False))}
    if container == "hdf5":
        with h5py.File(path) as file:
            return _Hdf5(file).plain(file)
    if container != "mat":
        raise InputError("This is no .npz or MATLAB file. Save it with numpy.savez, or save -v7.")
    _check_matlab(path)
    with path.open("rb") as file:
        variables = scipy.io.loadmat(file)
    return {name: _plain(value) for name, value in variables.items() if not name.startswith("__")}


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    """Write an `.npz` or `.mat` file."""
    if path.suffix == ".npz":
        np.savez(path, **arrays)
    else:
        scipy.io.savemat(path, arrays, long_field_names=True, oned_as="column")


def _plain(value: Any) -> Any:
    if not isinstance(value, np.ndarray) or not value.dtype.hasobject:
        return value
    items, names = value.ravel(order="F"), value.dtype.names
    if names is None:
        return _cell(list(map(_plain, items)), value.shape)
    records = [{name: _plain(item[name]) for name in names} for item in items]
    return records[0] if len(records) == 1 else records


def _check_matlab(path: Path) -> None:
    """Refuse wrong sizes and types in a file. SciPy trusts them, and can crash the process."""
    require_unpackable(path.stat().st_size)
    data = memoryview(path.read_bytes())
    if data[126:128] not in (b"IM", b"MI"):
        return
    order, unpacked = "<" if data[126:128] == b"IM" else ">", 0

    def walk(data: memoryview) -> list[tuple[int, memoryview]]:
        nonlocal unpacked
        at, elements = 0, []
        while at < len(data):
            kind, size = struct.unpack_from(f"{order}II", data, at)
            start = at + (4 if kind >> 16 else 8)
            kind, size = (kind & 0xFFFF, kind >> 16) if kind >> 16 else (kind, size)
            body, end = data[start : start + size], start + size
            if len(body) < size or kind not in (_MATRIX, _COMPRESSED, *_PLAIN):
                raise ValueError("it is cut short or damaged")
            if kind == _COMPRESSED:
                tag = zlib.decompressobj().decompress(body[:4096], 8)
                size, stream = struct.unpack(f"{order}II", tag)[1] + 8, zlib.decompressobj()
                require_unpackable(unpacked := unpacked + size)
                walk(memoryview(stream.decompress(body, size + 8)))
                if not stream.eof:
                    raise ValueError("it is cut short or damaged")
            elif kind == _MATRIX and size:
                _check_matrix(walk(body), order)
            elements.append((kind, body))
            at = end if kind == _COMPRESSED else end + (at - end) % 8
        return elements

    walk(data[128:])


def _check_matrix(parts: list[tuple[int, memoryview]], order: str) -> None:
    flags = struct.unpack_from(f"{order}I", parts[0][1])[0]
    kind, is_complex, contents = flags & 0xFF, bool(flags & 0x800), [x for x, _ in parts[3:]]
    if kind in (1, 2):  # A cell or a struct holds a matrix for each item.
        count = math.prod(np.frombuffer(parts[1][1], f"{order}i4").tolist())
        fits = count <= max(contents.count(_MATRIX), 1)
    elif 4 <= kind <= 15:
        fits = len(contents) == (3 if kind == 5 else 1) + is_complex and set(contents) <= _PLAIN
    else:
        fits = kind in (3, 16, 17)
    if not fits:
        raise ValueError("a variable in it is damaged")


class _Hdf5:
    """A reader of MATLAB 7.3 files, which store arrays transposed and cells as references."""

    def __init__(self, file: h5py.File) -> None:
        self._file, self._unpacked = file, 0

    def plain(self, node: Any) -> Any:
        is_group = isinstance(node, h5py.Group)
        # Each visit counts, since references may lead to one node many times.
        self._unpacked += 1000 + (0 if is_group else node.nbytes)
        require_unpackable(self._unpacked)
        if is_group:
            own = [x for x in node if isinstance(node.get(x, getlink=True), h5py.HardLink)]
            fields = {name: self.plain(node[name]) for name in own if str(name)[0] != "#"}
            if node.name != "/" and fields and all(isinstance(x, list) for x in fields.values()):
                rows = zip(*fields.values(), strict=True)
                return [dict(zip(fields, row, strict=True)) for row in rows]
            return fields
        if node.external or node.is_virtual:
            raise InputError(f"{node.name} lies in another file. Save it whole.")
        if node.attrs.get("MATLAB_empty"):
            return np.empty((0, 0))
        values = np.asarray(node[()])
        if h5py.check_ref_dtype(node.dtype):
            return _cell([self.plain(self._file[x]) for x in values.ravel()], values.T.shape)
        if values.dtype.names == ("real", "imag"):
            values = values["real"] + 1j * values["imag"]
        if node.attrs.get("MATLAB_class") == b"char":
            return np.array(["".join(map(chr, row)) for row in np.atleast_2d(values.T)])
        return values.T if self._file.userblock_size else values
