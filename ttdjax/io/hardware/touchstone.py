"""scikit-rf parses Touchstone files."""

import io
import re
import warnings
from pathlib import Path

import numpy as np

from ttdjax.errors import InputError
from ttdjax.io.files import Location, reading
from ttdjax.io.tables.text import read_text
from ttdjax.model.antennas.coupling import Coupling


def is_touchstone(path: Path) -> bool:
    """Tell whether its name ends like `.s2p` or `.ts`."""
    return bool(re.fullmatch(r"\.(s\d+p|ts)", path.suffix.lower()))


def read_scattering(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return the frequencies, and the S-parameters as `[frequency, port, port]`."""
    try:
        # Its `Network` would first try to load the file as a pickle.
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
    stream = io.StringIO(re.sub(r"(?m)^[^!\n]*", lambda x: x[0].replace(",", "."), text))
    stream.name = path.name.lower()
    with warnings.catch_warnings(action="ignore"):  # They concern impedances, which we do not use.
        frequencies, matrices = Touchstone(stream).get_sparameter_arrays()
    if not len(frequencies):
        raise InputError("It holds no data.")
    return frequencies, matrices


def read_coupling(path: Location, feed: str = "current") -> Coupling:
    """Read an array's S-parameters from a Touchstone file, with a port for each antenna in order.

    `feed` is as for `Coupling`. This needs the `touchstone` extra.
    """
    with reading(path, "Touchstone file") as file:
        frequencies, matrices = read_scattering(file)
        above_zero = frequencies > 0
        return Coupling(matrices[above_zero], frequencies[above_zero], feed)
