"""Wirings and losses by name, for both flags and study files."""

from typing import Any

import ttdjax as tj
from ttdjax.cli.own_code import OwnCode, names_code
from ttdjax.errors import InputError, require_choice

SETTINGS = ("wiring", "n_groups", "group_t_max", "device_db", "db_per_ns", "equalize")


def named_wiring(name: str, settings: dict[str, Any], code: OwnCode) -> Any:
    """Return the wiring of this name. `settings` may hold the options of `two_layer`."""
    from ttdjax.model.hardware.wiring import NAMED

    if names_code(name):
        found = code.load(name, "wiring")[1]
        return found() if isinstance(found, type) else found
    name = name.strip().lower().replace("-", "_")
    require_choice("wiring", name, [*NAMED, "FILE.py:CLASS"])
    layers = {"n_groups": settings.get("n_groups"), "t_max": settings.get("group_t_max")}
    return NAMED[name](**{k: x for k, x in layers.items() if x is not None and name == "two_layer"})


def device_fields(
    settings: dict[str, Any], code: OwnCode, wirings: list[str] | None = None
) -> dict[str, Any]:
    """Return the fields of a `System` that `SETTINGS` give. A sweep brings its own `wirings`."""
    names = wirings or [settings.get("wiring", "parallel")]
    if settings.keys() & {"n_groups", "group_t_max"} and not any(
        "layer" in x.lower() for x in names
    ):
        raise InputError(
            "n_groups and group_t_max belong to the wiring two_layer. Choose that too."
        )
    losses = {name: settings[name] for name in SETTINGS[3:] if settings.get(name)}
    return {
        "wiring": named_wiring(names[0], settings, code),
        "losses": tj.Losses(**losses) if losses else None,
    }
