"""S-parameters from Touchstone files, parsed by scikit-rf and converted to one impedance."""

import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ttdjax.checks import as_finite, require
from ttdjax.errors import InputError, warn
from ttdjax.io.files import Location, reading
from ttdjax.io.tables.text import read_text
from ttdjax.model.antennas.coupling import Coupling

# A pair of ports in `[Mixed-Mode Order]`, such as D2,3. All other commas are decimal marks.
_PAIR_OR_COMMA = re.compile(r"(?i)(\b[dc]\d+,\d+)|,")
# The impedance of a single-ended, a differential and a common mode, relative to that of one line.
_MODES = {"S": 1.0, "D": 2.0, "C": 0.5}
_HOW_TO_KEEP = "give impedance=None in Python, which keeps the numbers as they are"


def is_touchstone(path: Path) -> bool:
    """Tell whether the file's suffix is like `.s2p` or `.ts`."""
    return bool(re.fullmatch(r"\.(s\d+p|ts)", path.suffix.lower()))


def as_impedance(impedance: float | None) -> float | None:
    """Return a positive number of ohms, or `None`."""
    if impedance is None:
        return None
    ohms = as_finite("impedance", impedance)
    require("impedance", ohms, lambda x: (x > 0) & (x.ndim == 0), "must be one positive number")
    return float(ohms)


def read_scattering(path: Path, impedance: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the frequencies above 0, and the S-parameters as `[frequency, port, port]`."""
    parsed = _parsed(path)
    frequencies, matrices = parsed.get_sparameter_arrays()
    if not len(frequencies):
        raise InputError("It holds no data.")
    if not (kept := frequencies > 0).any():
        raise InputError("It holds 0 Hz alone. Export a sweep that covers the system's band.")
    matrices = np.asarray(as_finite("S", matrices[kept], complex))
    if set(modes := parsed.port_modes) != {"S"}:
        warn(
            f"The ports of {path.name} are modes, in the order {', '.join(modes)} (single-ended, "
            "differential, common). Each counts as a port of its own."
        )
    if impedance is None:
        return frequencies[kept], matrices
    wanted = impedance * np.array([_MODES[mode] for mode in modes])
    own = parsed.get_gamma_z0()[1]
    if np.shape(own) != (len(kept), len(modes)):
        raise InputError(
            "It does not state an impedance for each port and frequency. Export it again, or "
            f"{_HOW_TO_KEEP}."
        )
    return frequencies[kept], _renormalized(matrices, own[kept], wanted, parsed.s_def or "power")


def _parsed(path: Path) -> Any:
    try:
        # scikit-rf's `Network` would first try to load the file as a pickle.
        from skrf.io.touchstone import Touchstone  # pyright: ignore[reportMissingImports]
    except ImportError:
        raise InputError("Touchstone files need scikit-rf. Run 'pip install scikit-rf'.") from None
    if not is_touchstone(path):
        raise InputError(
            "A Touchstone file's name ends in its count of ports, as in .s4p, or in .ts."
        )
    text = read_text(path).replace("\N{MINUS SIGN}", "-")
    if not re.search(r"(?m)^\s*#", text):
        raise InputError("It states no units. Add its option line, such as '# GHz S MA R 50'.")
    stream = io.StringIO(_PAIR_OR_COMMA.sub(lambda x: x[1] or ".", text))
    stream.name = path.name.lower()
    with warnings.catch_warnings(action="ignore"):  # The faults that matter are checked afterwards.
        parsed = Touchstone(stream)
    # scikit-rf denormalises Y, G and H parameters as if they were impedances, which is wrong.
    kind = str(parsed.parameter).upper()
    if parsed.version == "1.0" and kind in "YGH" and parsed.resistance != 1:
        raise InputError(f"It holds normalised {kind}-parameters. Export S-parameters instead.")
    return parsed


def _renormalized(
    matrices: np.ndarray, own: np.ndarray, wanted: np.ndarray, waves: Any
) -> np.ndarray:
    """Convert S-parameters from the impedances `own`, `[frequency, port]`, to `wanted`."""
    from skrf.network import renormalize_s  # pyright: ignore[reportMissingImports]

    if np.allclose(own, wanted):
        return matrices
    if not (least := np.real(own).min()) > 0:
        raise InputError(
            f"A port's reference impedance is {least:g} ohms, from which nothing can be "
            f"converted. Export it for {wanted[0]:g} ohms, or {_HOW_TO_KEEP}."
        )
    # Some analysers measure in one direction only, and write zeros for the other.
    if matrices.shape[1] == 2 and matrices[:, 1, 0].any() and not matrices[:, :, 1].any():
        warn(f"S12 and S22 are 0, as if unmeasured, so S21 stays that for {own[0, 0].real:g} ohms.")
        return matrices
    if not np.allclose(own, own[:1], 0.01) and not np.allclose(own, wanted, 0.5):
        warn(
            "The ports' impedances vary with frequency, as a waveguide's do, and are converted to "
            f"{wanted[0]:g} ohms. If such waveguides feed the ports, {_HOW_TO_KEEP}."
        )
    return renormalize_s(matrices, own, np.tile(wanted, (len(own), 1)), s_def_old=waves)


def read_coupling(
    path: Location, feed: str = "current", *, realized: bool = False, impedance: float | None = 50.0
) -> Coupling:
    """Read an array's S-parameters from a Touchstone file. The `touchstone` extra is needed.

    Args:
        path: A Touchstone file with one port for each antenna, in antenna order.
        feed: `"current"` for antennas whose currents radiate, such as dipoles, or `"voltage"` for
            slots and patches. See `Coupling`.
        realized: Whether the system's pattern is the realised pattern of an isolated element, which
            already includes the element's mismatch loss. See `Coupling`.
        impedance: The impedance of the sources that drive the antennas, in ohms. The S-parameters
            are converted to it from the file's reference impedances. `None` converts nothing.
    """
    impedance = as_impedance(impedance)
    with reading(path, "Touchstone file") as file:
        frequencies, matrices = read_scattering(file, impedance)
        return Coupling(matrices, frequencies, feed, realized=realized)
