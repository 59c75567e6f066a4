"""A clustered delay line of 3GPP TR 38.901: one link, with normalised delays and no phases."""

from ttdjax.io.tracers import path_table
from ttdjax.io.tracers.source import Rays, Source, option

NAME = "a 3GPP CDL table"
OPTIONS = (*path_table.OPTIONS, "delay_spread")

_DELAYS = ("normalizeddelay", "normaliseddelay", "delaynormali")
_NAMES = {"cluster": "ignore"} | dict.fromkeys(_DELAYS, "delay_s")


def claims(source: Source) -> bool:
    return any(map(source.has_columns, _DELAYS))


def read(source: Source) -> Rays:
    loaded = path_table.load(source, _NAMES, is_one_link=True)
    columns = dict(loaded.table.columns)
    if source.delay_spread is None:
        columns.pop("delay", None)
        loaded.notes.append(
            f"Its delays are normalised: a rate needs {option('delay_spread', '30ns')}."
        )
    else:
        columns["delay"] = columns["delay"] * source.delay_spread
    return path_table.rays_of(source, loaded._replace(table=loaded.table._replace(columns=columns)))
