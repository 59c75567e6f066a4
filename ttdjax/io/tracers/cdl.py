"""One link drawn from a clustered delay line (CDL), as in section 7.7.1 of 3GPP TR 38.901."""

import re

import numpy as np

from ttdjax.io.tracers import path_table
from ttdjax.io.tracers.source import Rays, Source, option

NAME = "a 3GPP CDL table"
OPTIONS = (*path_table.OPTIONS, "delay_spread", "cluster_spreads")

_DELAYS = ("normalizeddelay", "normaliseddelay", "delaynormali")
_NAMES = {"cluster": "ignore"} | dict.fromkeys(_DELAYS, "delay_s")
# In the same order as `cluster_spreads`.
_ANGLES = ("aod_azimuth", "aoa_azimuth", "aod_zenith", "aoa_zenith")
_SPREADS_OF_CDL_A = (5, 11, 3, 3)
# Table 7.5-3: the rays' offsets for a spread of 1.
_SIZES = (0.0447, 0.1413, 0.2492, 0.3715, 0.5129, 0.6797, 0.8844, 1.1481, 1.5195, 2.1551)
_OFFSETS = np.outer(_SIZES, (1, -1)).ravel()
# The standard prints the spreads below the clusters.
_FOOTER = re.compile(r"(?im)^\W*(per.cluster )?parameters?\b")
_VALUES = re.compile(r"(?im)^\W*value" + r"[\s,;|\"]+(\d+(?:\.\d+)?)" * 4)


def claims(source: Source) -> bool:
    return any(map(source.has_columns, _DELAYS))


def read(source: Source) -> Rays:
    values = _VALUES.search(source.text)
    footer = values and _FOOTER.search(source.text)
    sheet = source.sheet_in(source.text[: footer.start()]) if footer else None
    loaded = path_table.load(source, _NAMES, sheet, is_one_link=True)
    columns, notes = dict(loaded.table.columns), loaded.notes
    if source.delay_spread is None:
        notes.append(f"Its delays are normalised: a rate needs {option('delay_spread', '30ns')}.")
    columns["delay"] = columns["delay"] * (source.delay_spread or 1e-9)
    table = loaded.table._replace(columns=columns)
    clusters = path_table.rays_of(source, loaded._replace(table=table))

    spreads, origin = source.cluster_spreads, "as given"
    if spreads is None:
        spreads = np.deg2rad(np.array(values.groups() if values else _SPREADS_OF_CDL_A, float))
        origin = "as in the file" if values else "assumed as in CDL-A"
    note = (
        f"Each cluster's 20 rays are one draw, by seed {source.seed}. The spreads of AOD, AOA, ZOD "
        f"and ZOA are {', '.join(f'{x:g}' for x in np.rad2deg(spreads))} degrees, {origin}. Set "
        f"them with {option('cluster_spreads', '5deg,11deg,3deg,3deg')}."
    )
    rays = _drawn(clusters, spreads, np.random.default_rng(source.seed))
    if source.delay_spread is None:
        del rays.fields["delay"]
    return rays._replace(notes=(*clusters.notes, note))


def _drawn(clusters: Rays, spreads: np.ndarray, rng: np.random.Generator) -> Rays:
    """Share each cluster's power among its rays, couple their angles at random, and draw phases."""
    counts = np.full(len(clusters.user), len(_OFFSETS))
    # CDL-D and CDL-E list their line of sight first, at the delay and angles of the first cluster.
    places = np.array([x for name, x in clusters.fields.items() if name in ("delay", *_ANGLES)]).T
    if len(places) > 1 and np.array_equal(places[0], places[1]):
        counts[0] = 1
    fields = {name: np.repeat(x, counts) for name, x in clusters.fields.items()}
    for name, spread in zip(_ANGLES, spreads, strict=True):
        # The AODs keep their order, so that a cluster's first ray leaves near its centre.
        order = np.asarray if name == "aod_azimuth" else rng.permutation
        offsets = np.concatenate([order(_OFFSETS) if n > 1 else [0] for n in counts])
        if name.endswith("zenith") and name in fields:
            fields[name] = np.arccos(np.cos(fields[name] + spread * offsets))
        elif name in fields:
            fields[name] = fields[name] + spread * offsets
    if "amplitude" in fields:
        fields["amplitude"] = fields["amplitude"] / np.sqrt(np.repeat(counts, counts))
    fields["phase"] = rng.uniform(-np.pi, np.pi, counts.sum())
    return clusters._replace(user=np.repeat(clusters.user, counts), fields=fields, phases="drawn")
