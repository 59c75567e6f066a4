"""The flags that read channel matrices."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from cyclopts import Group, Parameter

from ttdjax.cli.hardware import SystemFlags
from ttdjax.cli.output import tell
from ttdjax.errors import InputError
from ttdjax.units import parse_count

if TYPE_CHECKING:
    from ttdjax.io.matrices import MatrixFile

_USUAL_TTDS = 16


@Parameter(name="*", group=Group("Channel matrices", sort_key=3.5))
@dataclass(frozen=True, kw_only=True)
class MatrixFlags:
    matrices: Path | None = None
    """A .mat, .npy, .npz or HDF5 file of channel matrices. It sets the numbers of antennas and
    subcarriers."""
    axes: str | None = None
    """The name of each axis, such as "user transmit subcarrier". Other names are tap, receive, part
    (real and imaginary) and batch."""
    variable: str | None = None
    """Name of the array in the file, or two names REAL,IMAGINARY (default the only one)."""
    fft_order: bool = False
    """The subcarriers start at the carrier, with the lower half last."""
    null_subcarriers: str | None = None
    """Subcarriers that carry no signal, counted from 0, such as 0-5,127-129."""
    normalize: Literal["each", "together", "none"] | None = None
    """Scale each channel (default) or the whole file to a mean power of 1, or keep the values."""

    def load(self, hardware: SystemFlags) -> "tuple[SystemFlags, MatrixFile | None]":
        """Return the hardware at the file's size, and the file's channels if there is one."""
        if self.matrices is None:
            for name in (name for name, value in vars(self).items() if value):
                raise InputError(f"--{name.replace('_', '-')} needs --matrices.")
            return hardware, None
        from ttdjax.io.matrices import read_matrix_file

        nulls = None if self.null_subcarriers is None else _indices(self.null_subcarriers)
        options = self.fft_order, hardware.n_subcarriers, nulls, self.normalize or "each", None
        found = read_matrix_file(self.matrices, self.axes, self.variable, *options)
        n_subcarriers, _, n_antennas = found.channels.matrices.shape[-3:]
        if hardware.n_antennas not in (None, n_antennas):
            raise InputError(
                f"--n-antennas {hardware.n_antennas} conflicts with the {n_antennas} transmit "
                f"antennas of {self.matrices}. Leave it out, or check --axes."
            )
        for note in found.notes:
            tell(f"Note: {note}")
        if unset := [f"--{x}" for x in ("carrier", "bandwidth") if getattr(hardware, x) is None]:
            tell(f"Note: Matrices hold no frequencies. Set them with {' and '.join(unset)}.")
        n_ttd = math.gcd(n_antennas, _USUAL_TTDS) if hardware.n_ttd is None else hardware.n_ttd
        return replace(
            hardware, n_antennas=n_antennas, n_subcarriers=n_subcarriers, n_ttd=n_ttd
        ), found

    def summary(self, n_chains: int) -> str:
        """Return a line for the heading, which says how the matrices were scaled."""
        scaled = {
            "each": "each channel and user scaled to a mean power of 1 (see --normalize)",
            "together": "the whole file scaled to a mean power of 1",
            "none": "not scaled, so the SNR is the transmit power over the noise power",
        }
        return f"Matrices: {n_chains} RF chains; {scaled[self.normalize or 'each']}"


NO_MATRICES = MatrixFlags()


def _indices(text: str) -> list[int]:
    indices = []
    for item in text.split(","):
        first, is_range, last = item.partition("-")
        ends = [parse_count("null_subcarriers", x) for x in (first, last if is_range else first)]
        if not ends[0] <= ends[1] < 10**6:
            raise InputError(f"--null-subcarriers has {item!r}. Give ranges like 0-5,127-129.")
        indices += range(ends[0], ends[1] + 1)
    return indices
