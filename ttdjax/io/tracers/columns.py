"""The columns of a path table, and the unknown headers that must not be ignored silently."""

import re
from collections.abc import Collection

from ttdjax.io.tables.headers import Field, Schema
from ttdjax.units import UNITS

# The offset that converts each unit to dB relative to a transmit power of 1 W.
DECIBELS = {"dB": 0.0, "dBW": 0.0, "dBm": -30.0}


def _angle(*names: str) -> Field:
    return Field(names, UNITS["angle"])


def _label(*names: str) -> Field:
    return Field(tuple(f"{name} id?" for name in names), is_label=True)


_POWERS = ("path? rx? received? power", "path? gain")
SCHEMA: Schema = {
    "user": _label("user", "ue", "rx", "receiver"),
    "transmitter": _label("tx", "transmitter", "bs", "base station", "gnb"),
    "time_step": _label("time step", "snapshot", "frame"),
    "aod_azimuth": _angle("departure azimuth? angle?", "azimuth angle?", "angle"),
    "aod_zenith": _angle("departure? zenith angle?"),
    "aod_elevation": _angle("departure? elevation angle?"),
    # Tools disagree on whether these count from the horizon or from the zenith.
    "aod_el": _angle("departure? el angle?"),
    "aoa_azimuth": _angle("arrival azimuth? angle?"),
    "aoa_zenith": _angle("arrival zenith angle?"),
    "aoa_elevation": _angle("arrival elevation angle?"),
    "aoa_el": _angle("arrival el angle?"),
    "psi": Field(("psi",)),
    "delay": Field(
        ("path? propagation? time? delay", "dly", "tau", "toa", "time arrival"), UNITS["time"]
    ),
    "power": Field(_POWERS, DECIBELS),
    "path_loss": Field(("path? loss", "pl"), {"dB": 0.0}),
    "linear_power": Field(("linear power", "path? rx? received? power"), {"W": 1.0, "mW": 1e-3}),
    "amplitude": Field(("path? amplitude", "magnitude")),
    "gain_real": Field(("gain real",)),
    "gain_imag": Field(("gain imag",)),
    "transmit_power": Field(("tx power", "transmit power"), DECIBELS),
    "phase": _angle("path? phase shift?"),
    "carrier": Field(("carrier frequency?", "frequency", "fc"), UNITS["frequency"]),
}
STRENGTHS = ("power", "path_loss", "linear_power", "amplitude", "gain_real")

# Patterns for a header in lower case with spaces between its words. The first match counts.
_LOOKS = {
    "": r"spread|dist|speed|veloc|doppler|noise|\bn?los\b|\b(n|num|count)\b.*\b(path|ray)",
    "angle": r"[aze]o ?[ad]\b|[az]o[ad]|\bdo[ad]\b|azim|elev|zenith|angle|theta|\b(phi|az|el|zen)\b"
    r"|depart|arriv|\b(deg|rad)|°|bearing",
    "power": r"power|pwr|gain|loss|rss|rsrp|\bsi?nr\b|ampl|magn|strength|atten"
    r"|\bp ?rx?\b|\bdb[mw]?\b",
    "transmitter": r"\b(tx|bs|ap|trp|[eg]nb|cell|site|sector)\b|\btx|transmit|station",
    "time_step": r"\btime|snapshot|frame|\b(slot|step|epoch)\b",
    "user": r"\b(ue|ut|ms)\b|\b(rx|ue[in])|user|receiv|terminal|mobile",
    "group": r"\b(id|idx|index|link|run|drop|sample|point|node|sta|loc|pos|[xy])\b"
    r"|location|position|client|device|realization|trial",
}


def looks_like(header: str, known: Collection[str]) -> str | None:
    """Return the kind of data that an unknown column may hold, unless `known` already covers it."""
    words = re.sub(r"[^a-z°]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header).lower())
    kind = next((kind for kind, pattern in _LOOKS.items() if re.search(pattern, words)), "")
    settled = {
        "angle": "phase" in words or sum(name.startswith("ao") for name in known) >= 4,
        "power": any(name in known for name in STRENGTHS),
        "group": "user" in known,
    }
    return None if not kind or settled.get(kind) else kind.replace("group", "user")
