"""Parsing and formatting of quantities such as `320ps` or `140 GHz`, without heavy imports."""

import math
import re
from decimal import Decimal

from ttdjax.errors import InputError

_DEGREE = math.pi / 180

# Factors to SI. Letter case is ignored, so "mhz" is MHz: nobody here means millihertz.
UNITS: dict[str, dict[str, float]] = {
    "time": {"ps": 1e-12, "fs": 1e-15, "ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0},
    "frequency": {"GHz": 1e9, "THz": 1e12, "MHz": 1e6, "kHz": 1e3, "Hz": 1.0},
    "angle": {"deg": _DEGREE, "rad": 1.0},
    "length": {"m": 1.0, "mm": 1e-3, "cm": 1e-2, "km": 1e3},
    "power": {"mW": 1e-3, "W": 1.0},
    "level": {"dB": 1.0},
    "number": {},
}
SI_KINDS = {"s": "time", "Hz": "frequency", "rad": "angle"}
# The random errors that flags and study files take, with their kinds.
ERROR_KINDS = {"phase_std": "angle", "delay_std": "time", "angle_std": "angle"}
SPELLINGS = {
    "°": "deg",
    "degree": "deg",
    "degrees": "deg",
    "radian": "rad",
    "radians": "rad",
    "μs": "us",
    "sec": "s",
    "second": "s",
    "seconds": "s",
    "nsec": "ns",
}
_QUANTITY = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,3})?)\s*([^\d\s.,]*)", re.IGNORECASE
)


def unit_factor(units: dict[str, float], spelling: str) -> float | None:
    """Look up a unit's factor in `units`, in any letter case or spelling; `None` if unknown."""
    folded = spelling.casefold()
    return {name.casefold(): factor for name, factor in units.items()}.get(
        SPELLINGS.get(folded, folded)
    )


def parse_quantity(name: str, value: object, kind: str) -> float:
    """Parse a number and its unit into SI. Without a unit it is SI, but an angle needs a unit."""
    units = UNITS[kind]
    text = str(value).strip().replace("\N{MINUS SIGN}", "-")
    example = f"2.5{next(iter(units))}" if units else "0.5"
    match = _QUANTITY.fullmatch(text)
    if not match:
        raise InputError(f"{name} = {text!r} is not a finite number. Write it like {example}.")
    number, unit = Decimal(match[1]), match[2]
    if not unit and kind == "angle" and number:
        raise InputError(f"{name} = {text!r} has no unit. Write {text}deg or {text}rad.")
    factor = unit_factor(units, unit) if unit else 1.0
    if factor is None:
        mend = f"Use one of {', '.join(units)}" if units else "Give a plain number"
        raise InputError(f"{name} = {text!r} has the wrong unit {unit!r}. {mend}.")
    # Multiply in decimal, so that "320ps" gives exactly the float 320e-12.
    return float(number * Decimal(repr(factor)))


def parse_count(name: str, value: object) -> int:
    """Parse a whole number, which may be written like 1e6."""
    number = parse_quantity(name, str(value).replace("_", ""), "number")
    if not number.is_integer():
        raise InputError(f"{name} = {value!r} must be a whole number.")
    return int(number)


def parse_list(name: str, text: str, kind: str) -> list[float]:
    """Parse quantities that are separated by commas."""
    return [parse_quantity(name, part, kind) for part in text.split(",")]


def fitting_unit(value: float, kind: str) -> str:
    """Return the largest unit in which `value` is at least 1, or else the kind's usual unit."""
    if kind == "angle":
        return "deg"
    fitting = [name for name, factor in UNITS[kind].items() if abs(value) >= factor * 0.99995]
    return max(fitting, key=UNITS[kind].__getitem__, default=next(iter(UNITS[kind])))


def format_quantity(value: float, kind: str, digits: int = 4) -> str:
    """Format a value in SI with a fitting unit."""
    unit = fitting_unit(value, kind)
    return f"{float(f'{value / UNITS[kind][unit]:.{digits}g}'):g} {unit}"


def format_si(value: object, unit: str | None) -> str:
    """Format seconds, hertz and radians in a fitting unit, and anything else as it is."""
    if unit in SI_KINDS and isinstance(value, float):
        return format_quantity(value, SI_KINDS[unit])
    return f"{value:g} dB" if unit == "dB" and isinstance(value, float) else str(value)
