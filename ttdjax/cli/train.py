"""The command `ttdjax train`, which compares ways of locating a user with a few pilots."""

import itertools
from typing import TYPE_CHECKING, Any, Literal

from ttdjax.cli.figures import DEFAULT_LOOK, FigureFlags
from ttdjax.cli.hardware import DEFAULT_SYSTEM, Signed, SystemFlags, system_summary
from ttdjax.cli.methods import named_methods
from ttdjax.cli.outage import MEANS_ONLY, OutageFlags
from ttdjax.cli.output import Whole, print_json, print_table, with_interval
from ttdjax.cli.running import DEFAULT_RUN, RunFlags, summary
from ttdjax.errors import InputError, require_choice
from ttdjax.units import UNITS, parse_count, parse_list

if TYPE_CHECKING:
    from xarray import Dataset

# Each metric's heading, its unit in SI, and its digits.
_COLUMNS = {
    "angle_error": ("angle error (deg)", UNITS["angle"]["deg"], 3),
    "distance_error": ("distance error (m)", 1.0, 2),
    "mean_gain": ("mean gain", 1.0, 3),
    "rate": ("rate (bit/s/Hz)", 1.0, 2),
}


def train(
    *,
    pilots: str = "swept,exhaustive",
    n_pilots: str = "4,8",
    snr: Signed = "0,5,10,15",
    sector: Signed = "-60deg,60deg",
    distances: str | None = None,
    estimator: Literal["polished", "grid", "strongest"] = "polished",
    magnitudes: bool = False,
    methods: str = "centered",
    samples: str = "100",
    seed: Whole = 0,
    hardware: SystemFlags = DEFAULT_SYSTEM,
    outage: OutageFlags = MEANS_ONLY,
    run: RunFlags = DEFAULT_RUN,
    look: FigureFlags = DEFAULT_LOOK,
) -> None:
    """Compare the error, the gain and the rate after beam training, against SNR and pilots.

    Args:
        pilots: Training schemes. By default swept (sectors, on any hardware) and exhaustive (one
            plain beam for each beamwidth). Also rainbow (needs a long delay range) and learned
            (optimised at the middle SNR).
        n_pilots: Numbers of pilots to send (default 4,8).
        snr: SNRs in dB, of one received sample under a perfect beam (default 0,5,10,15).
        sector: The smallest and the largest azimuth of the users (default -60deg,60deg).
        distances: The smallest and the largest distance of the users, such as 1m,10m (default the
            far field).
        estimator: How to locate the user: polished (default), grid, or strongest (the published
            baseline).
        magnitudes: The user reports only magnitudes, and no phases.
        methods: Methods that design the beam toward the estimate (default centered).
        samples: How many users to draw (default 100).
        seed: Seed of the users' positions and of the noise (default 0).
    """
    with run.prepared():
        from ttdjax.studies.training_curves import SCHEMES, Region, after_training
        from ttdjax.training.pilots import checked_sweep

        schemes = list(dict.fromkeys(name.strip().lower() for name in pilots.split(",")))
        for name in schemes:
            require_choice("--pilots", name, SCHEMES)
        counts = sorted({parse_count("n_pilots", text) for text in n_pilots.split(",")})
        decibels = sorted(set(parse_list("snr", snr or "", "level")))
        lengths = (
            None if distances is None else sorted(parse_list("distances", distances, "length"))
        )
        system, region = (
            hardware.build(),
            Region(sorted(parse_list("sector", sector or "", "angle")), lengths),
        )
        checked_sweep(system, counts[0], region.sector, region.distances)
        if region.sector[0] == region.sector[1]:
            raise InputError(f"--sector {sector} has no width. Give two different azimuths.")
        chosen = named_methods(methods.split(","), None)[0]
        estimating = {"estimator": estimator, "phases": not magnitudes}
        draws = {"n_samples": parse_count("samples", samples), "seed": seed} | outage.build()

        def study(**options: Any) -> "Dataset":
            over = (counts, decibels)
            return after_training(
                system, chosen, schemes, region, over, estimating, **draws, **options
            )

        def report(results: "Dataset") -> None:
            if run.json:
                axes = {x: results[x].values for x in results.rate.dims if x != "design"}
                return print_json(summary(results) | {"sweep": axes})
            heading = [system_summary(system), f"{results.n_targets:,} random users, seed {seed}"]
            _print_table(results, heading, "", "Means, with 95% intervals")
            for share in results.probability.values if "probability" in results.dims else ():
                title = f"{100 * share:g}% quantiles"
                _print_table(results.sel(probability=share), [], "_quantile", title)

        run.run(study, report, look)


def _print_table(results: "Dataset", heading: list[str], suffix: str, title: str) -> None:
    columns, rows = {name: x for name, x in _COLUMNS.items() if name in results}, []
    counts = results.n_pilots.values if "n_pilots" in results.dims else [0]
    for scheme in results.estimate.values.tolist():
        fixed = {"exhaustive": results.n_plain_beams, "perfect": 0}.get(scheme)
        own_counts = counts if fixed is None else counts[:1]
        for count, level, method in itertools.product(
            own_counts, results.snr_db.values, results.design.values
        ):
            place = {"estimate": scheme, "n_pilots": count, "snr_db": level, "design": method}
            own = results.sel({name: x for name, x in place.items() if name in results.dims})
            cells = [
                with_interval(
                    own[name + suffix] / unit, 0 if suffix else own[f"{name}_ci"] / unit, digits
                )
                for name, (_, unit, digits) in columns.items()
            ]
            rows.append(
                [
                    scheme,
                    str(count if fixed is None else fixed),
                    f"{level:g} dB",
                    str(method),
                    *cells,
                ]
            )
    titles = ["training", "pilots", "SNR", "method", *(x[0] for x in columns.values())]
    print_table([*heading, title], titles, rows)
