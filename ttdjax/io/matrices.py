"""The reader of channel matrices. The user names the axes of the stored array."""

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Num

from ttdjax.checks import as_count
from ttdjax.errors import InputError, require_choice, warn
from ttdjax.io.arrays import container_of, read_arrays
from ttdjax.io.files import Location, reading
from ttdjax.model.channels.matrix_channel import MatrixChannel
from ttdjax.subclassing import replaced

# This many complex numbers take 2.1 GB.
MOST_ENTRIES = 2**27

_BATCH = ("batch", "channel", "sample", "packet", "time", "receiver", "transmitter")
_AXES = ("subcarrier", "tap", "receive", "transmit", "user", "part", *_BATCH)
_ONCE = ("subcarrier", "tap", "user", "part")
_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))
NORMALIZATIONS = ("each", "together", "none")
# A subcarrier looks null if its mean power is below this fraction of the median subcarrier's.
_FAINT = 0.01
# An axis probably holds taps if a tenth of its entries has this share of the power.
_CONCENTRATED = 0.9

Band = Complex[np.ndarray, "*batch subcarrier receive transmit"]


class MatrixFile(NamedTuple):
    """The channels of a file, notes to show with them, and whether the file has a `user` axis."""

    channels: MatrixChannel
    notes: list[str]
    has_users: bool


def read_matrices(
    path: Location,
    axes: str | Sequence[str] | None = None,
    *,
    variable: str | Sequence[str] | None = None,
    fft_order: bool = False,
    n_subcarriers: int | None = None,
    null_subcarriers: Sequence[int] | None = None,
    normalize: str | bool | None = None,
    n_chains: int | None = None,
    reciprocal: bool = True,
) -> MatrixChannel:
    """Read channel matrices from a `.mat`, `.npy`, `.npz` or HDF5 file.

    The batch axes of the result are the file's batch axes in their order, followed by the `user`
    axis if there is one. `MultiUser` expects the users on that last batch axis.
    [File formats](file-formats.md#channel-matrices) gives examples and the size limits.

    Args:
        path: The file to read.
        axes: The name of each axis of the stored array, such as `"user transmit subcarrier"`. The
            names must include `transmit`, and either `subcarrier` or `tap`. The other names are
            `receive`, `user`, `part` (real and imaginary part) and `batch`. Several `transmit` or
            `receive` axes are merged in their order. `None` raises an error that shows the array's
            shape.
        variable: The name of the array, such as `"H"`, or `"data.H"` inside a struct or group. Give
            two names if the real and imaginary parts are separate arrays. `None` takes the file's
            only array with at least two axes, or a pair such as `H_real` and `H_imag`.
        fft_order: Whether the subcarriers are stored in FFT order: they start at the carrier, and
            the lower half of the band comes last.
        n_subcarriers: The length of the FFT that converts a `tap` axis to subcarriers. The taps
            must be `1 / B` apart, for the bandwidth `B`. `None` uses the number of taps.
        null_subcarriers: The indices of the subcarriers that carry no signal, counted from 0 in the
            file's order. They are set to zero. Subcarriers that hold only NaN are set to zero too,
            even if this argument is `None`.
        normalize: How to scale the matrices. `"each"` (or `True`) scales each channel of each user
            to a mean power of 1. `"together"` scales the whole file to a mean power of 1, which
            keeps the differences in path loss. `"none"` (or `False`) keeps the values. `None` also
            keeps the values, but warns if their mean power is far from 1.
        n_chains: The number of RF chains. `None` means one for each receive antenna.
        reciprocal: The sign convention for a combiner, as in `MatrixChannel`. The default suits
            measured and simulated channels; give `False` for the paper's convention.
    """
    options = variable, fft_order, n_subcarriers, null_subcarriers, normalize, n_chains
    found = read_matrix_file(path, axes, *options)
    for note in found.notes:
        warn(f"{Path(path).name}: {note}")
    return replaced(found.channels, reciprocal=bool(reciprocal))


def read_matrix_file(
    path: Location,
    axes: str | Sequence[str] | None,
    variable: str | Sequence[str] | None,
    fft_order: bool,
    n_subcarriers: int | None,
    null_subcarriers: Sequence[int] | None,
    normalize: str | bool | None,
    n_chains: int | None,
) -> MatrixFile:
    """Read the file like `read_matrices`, but return the notes instead of issuing warnings."""
    normalize = ("none", "each")[normalize] if isinstance(normalize, bool) else normalize
    if normalize is not None:
        require_choice("normalize", normalize, NORMALIZATIONS)
    with reading(path, "channel matrices") as file:
        if file.is_dir() or container_of(file) in ("text", "xlsx"):
            raise InputError("This is no .mat, .npy, .npz or HDF5 file. Save it as one of those.")
        values = _chosen(dict(_numeric(read_arrays(file))), variable)
        names = _axis_names(axes, values.shape, file.suffix.lower() == ".mat")
        notes = [] if np.iscomplexobj(values) or "part" in names else [_REAL]
        values = _arranged(values.reshape(values.shape + (1,) * (len(names) - values.ndim)), names)
        if "tap" in names:
            if fft_order or null_subcarriers is not None:
                raise InputError("Taps have no subcarriers to reorder or to null. Leave that out.")
            values = _from_taps(values, n_subcarriers)
        elif n_subcarriers not in (None, values.shape[-3]):
            raise InputError(
                f"n_subcarriers = {n_subcarriers}, but it has {values.shape[-3]}. Leave that out."
            )
        else:
            notes += _clear_nulls(values, null_subcarriers) + _doubts(values, fft_order)
            values = np.fft.fftshift(values, axes=-3) if fft_order else values
        notes += _normalize(values, normalize)
        return MatrixFile(MatrixChannel(values, n_chains), notes, "user" in names)


_REAL = (
    "The values are real. If the imaginary parts are stored apart, name both variables, or name "
    "their axis 'part'."
)


def _numeric(node: object, name: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """Yield the numeric arrays by dotted name. A cell of arrays of one shape gains a first axis."""
    if isinstance(node, dict):
        for key, item in node.items():
            yield from _numeric(item, f"{name}.{key}" if name else key)
    elif isinstance(node, list) and node:
        each = [dict(_numeric(item, name)) for item in node]
        for key, first in each[0].items():
            if all(key in own and own[key].shape == first.shape for own in each):
                yield key, np.stack([own[key] for own in each])
    elif isinstance(node, np.ndarray) and node.dtype.names:
        yield from _numeric({key: node[key] for key in node.dtype.names}, name)
    elif isinstance(node, np.ndarray) and node.dtype.kind in "iufc" and node.size:
        yield name, node


def _chosen(arrays: dict[str, np.ndarray], variable: str | Sequence[str] | None) -> np.ndarray:
    if variable is None:
        names = [name for name, x in arrays.items() if sum(n > 1 for n in x.shape) > 1]
        names = list(arrays) if len(arrays) == 1 else names
        if len(names) == 2:
            names = _as_parts(*names) or _as_parts(*names[::-1])
        if len(names) not in (1, 2):
            listed = ", ".join(f"{name} {x.shape}" for name, x in list(arrays.items())[:12])
            raise InputError(
                f"Name the variable with the matrices (variable=, --variable). It has: {listed}."
                if listed
                else "It holds no array of numbers. Save the matrices as one numeric array."
            )
    else:
        names = variable.split(",") if isinstance(variable, str) else list(variable)
        names = [str(name).strip().strip("/").replace("/", ".") for name in names]
        # The name may be a struct that holds the real and imaginary parts.
        if len(names) == 1 and names[0] not in arrays:
            inner = [name for name in arrays if name.rpartition(".")[0] == names[0]]
            names = (len(inner) == 2 and (_as_parts(*inner) or _as_parts(*inner[::-1]))) or names
    for name in names:
        require_choice("variable", name, arrays)
    first, *others = (arrays[name] for name in names)
    if not others:
        return first
    if (
        len(others) > 1
        or others[0].shape != first.shape
        or np.iscomplexobj(first[:0] + others[0][:0])
    ):
        raise InputError(f"{' and '.join(names)} must be two real arrays of one shape.")
    _require_size(first.size)
    return first + 1j * others[0]


def _as_parts(first: str, second: str) -> list[str]:
    """Return both names if they name a real and an imaginary part, and else an empty list."""
    ours, theirs = first.lower(), second.lower()
    renamed = (
        ours[: x.start()] + imaginary + ours[x.end() :]
        for real, imaginary in _PARTS
        for x in re.finditer(real, ours)
    )
    return [first, second] if theirs in renamed else []


def _axis_names(
    axes: str | Sequence[str] | None, shape: tuple[int, ...], is_matlab: bool
) -> list[str]:
    mend = (
        'Name each axis in order, like axes="user transmit subcarrier" (--axes), with subcarrier '
        "or tap, transmit, receive, user, part and batch."
    )
    if axes is None:
        raise InputError(f"Its shape is {shape}, and sizes do not tell the axes apart. {mend}")
    names = re.findall(
        r"[^\s,\[\]()]+", (axes if isinstance(axes, str) else " ".join(axes)).lower()
    )
    for name in names:
        require_choice("axis", name, _AXES)
    # MATLAB drops trailing axes of size 1.
    if len(names) < len(shape) or (len(names) > len(shape) and not is_matlab):
        raise InputError(f"Its shape is {shape}, but {len(names)} axes are named. {mend}")
    if "transmit" not in names or ("subcarrier" in names) == ("tap" in names):
        raise InputError(f"The axes need transmit, and either subcarrier or tap. {mend}")
    if repeated := [name for name in _ONCE if names.count(name) > 1]:
        raise InputError(f"Two axes are named {repeated[0]}. Name one of them batch.")
    return names


def _arranged(values: Num[np.ndarray, "..."], names: list[str]) -> Band:
    """Return a copy, with the axes of a `MatrixChannel`."""
    if "part" in names:
        if values.shape[at := names.index("part")] != 2 or np.iscomplexobj(values):
            raise InputError(
                f"The axis part must hold a real and an imaginary part, but it has "
                f"{values.shape[at]} entries of {values.dtype}. Check the axes."
            )
        _require_size(values.size // 2)
        real, imaginary = np.moveaxis(values, at, 0)
        values, names = real + 1j * imaginary, names[:at] + names[at + 1 :]
    _require_size(values.size)
    kinds = (_BATCH, ("user",), ("subcarrier", "tap"), ("receive",), ("transmit",))
    groups = [[at for at, name in enumerate(names) if name in kind] for kind in kinds]
    shape = [values.shape[at] for at in groups[0] + groups[1]]
    shape += [math.prod(values.shape[at] for at in group) for group in groups[2:]]
    order = [at for group in groups for at in group]
    return np.array(values.transpose(order), complex, order="C").reshape(shape)


def _require_size(count: int) -> None:
    if count > MOST_ENTRIES:
        raise InputError(
            f"The matrices have {count:,} entries, and the limit is {MOST_ENTRIES:,}. Split the "
            "file, or keep fewer subcarriers."
        )


def _from_taps(taps: Band, n_subcarriers: int | None) -> Band:
    n_taps = taps.shape[-3]
    count = n_taps if n_subcarriers is None else as_count("n_subcarriers", n_subcarriers)
    if count < n_taps:
        raise InputError(
            f"{count} subcarriers cannot hold its {n_taps} taps. Take at least as many."
        )
    _require_size(taps.size // n_taps * count)
    _require_finite(taps)
    return np.fft.fftshift(np.fft.fft(taps, count, axis=-3), axes=-3)


def _clear_nulls(values: Band, given: Sequence[int] | None) -> list[str]:
    """Set to zero, in place, the subcarriers that the user lists and those that hold only NaN."""
    count, indices = values.shape[-3], np.ravel(np.asarray([] if given is None else given))
    if indices.size and (
        indices.dtype.kind not in "iu" or not (-count <= indices.min() <= indices.max() < count)
    ):
        raise InputError(f"null_subcarriers must be whole numbers from 0 to {count - 1}.")
    values[..., indices.astype(int), :, :] = 0
    missing = np.isnan(values).all(axis=(-2, -1))
    values[missing] = 0
    _require_finite(values)
    if not missing.any():
        return []
    return [
        f"{_listed(missing.reshape(-1, count).sum(axis=0) > 0)} hold NaN, and are taken as null. "
        "They carry no rate, but count as part of the band."
    ]


def _require_finite(values: Band) -> None:
    if len(bad := np.argwhere(~np.isfinite(values).all(axis=(-2, -1)))):
        raise InputError(
            f"The matrix {bad[0].tolist()}, as [batch, subcarrier or tap], has entries that are "
            "not finite. Only a whole subcarrier may be NaN: check the axes, or remove that data."
        )


def _doubts(values: Band, fft_order: bool) -> list[str]:
    """Return notes if the power across the band suggests a wrong axis name or option."""
    powers = _powers(values).reshape(-1, count := values.shape[-3])
    powers = (powers / np.maximum(powers.max(axis=1, keepdims=True), 1e-300)).mean(axis=0)
    used = np.sort(powers[powers > 0])[::-1]
    if len(used) < 16:
        return []
    if used[: len(used) // 10 + 1].sum() > _CONCENTRATED * used.sum():
        return [
            "Nearly all power lies on a few subcarriers. If they are taps, name the axis 'tap'."
        ]
    is_weak, notes = powers < _FAINT * np.median(used), []
    if not fft_order and is_weak[count // 2 - 2 : count // 2 + 3].all() and not is_weak[-1]:
        notes.append(
            "The guard band seems to lie in the middle, as in an FFT's order. If so, give "
            "fft_order=True (--fft-order)."
        )
    # A single matrix with few antennas can fade by 20 dB without being null.
    if (faint := is_weak & (powers > 0)).any() and values.size // count >= 16:
        notes.append(
            f"{_listed(faint)} are 20 dB weaker than the rest. If they hold only noise, list them "
            "as null_subcarriers (--null-subcarriers)."
        )
    return notes


def _listed(subcarriers: Bool[np.ndarray, " subcarrier"]) -> str:
    edges = np.flatnonzero(np.diff(subcarriers, prepend=False, append=False)).reshape(-1, 2)
    runs = [f"{first}" + f"-{end - 1}" * (end > first + 1) for first, end in edges.tolist()]
    shown = ",".join(runs[:12]) + ",..." * (len(runs) > 12)
    return f"{subcarriers.sum()} of {len(subcarriers)} subcarriers ({shown})"


def _powers(values: Band) -> np.ndarray:
    """Return the mean power of each matrix, without a copy of the values."""
    parts = values.reshape(*values.shape[:-2], -1).view(float)
    return np.einsum("...n,...n->...", parts, parts) / (parts.shape[-1] // 2)


def _normalize(values: Band, how: str | None) -> list[str]:
    """Scale in place. Null subcarriers do not count toward the mean power."""
    if not (powers := _powers(values)).any():
        raise InputError("All its values are zero. Check the variable.")
    overall = powers.sum() / np.count_nonzero(powers)
    if how == "together":
        values /= overall**0.5
    elif how == "each":
        own = powers.sum(axis=-1) / np.maximum(np.count_nonzero(powers, axis=-1), 1)
        values /= np.where(own > 0, own, 1)[..., None, None, None] ** 0.5
    elif how is None and not 0.01 < overall < 100:
        return [
            f"The mean power is {overall:.2g}, so an snr is not the SNR between two antennas. Give "
            "normalize='each' or 'together' for that, or 'none' to keep the values."
        ]
    return []
