"""The command `ttdjax rate`, which compares the rates of methods against the SNR."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import ttdjax as tj
from ttdjax.cli.figures import DEFAULT_LOOK, FigureFlags
from ttdjax.cli.given import DesignFiles, Fit, with_designs
from ttdjax.cli.hardware import (
    DEFAULT_SYSTEM,
    NO_ERRORS,
    ErrorFlags,
    Signed,
    SystemFlags,
    system_summary,
)
from ttdjax.cli.links import DEFAULT_LINKS, DEFAULT_POWERS, LinkFlags, PowerFlags
from ttdjax.cli.matrices import NO_MATRICES, MatrixFlags
from ttdjax.cli.methods import USUAL_METHODS, Rounding, named_methods
from ttdjax.cli.outage import MEANS_ONLY, OutageFlags, print_quantiles
from ttdjax.cli.output import Whole, print_json, print_table, with_interval
from ttdjax.cli.receiver import NO_RECEIVER, ReceiverFlags
from ttdjax.cli.running import DEFAULT_RUN, RunFlags, summary
from ttdjax.cli.targets import NO_PATHS, PathFlags, at_most_one, path_counts, targets_summary
from ttdjax.errors import InputError
from ttdjax.units import parse_count, parse_list

if TYPE_CHECKING:
    from xarray import Dataset

_DEFAULT_SAMPLES = 100


def rate(
    *,
    snr: Signed = "-20,-15,-10,-5,0,5,10",
    methods: str = USUAL_METHODS,
    design: DesignFiles = None,
    fit: Fit = False,
    objective: str | None = None,
    rounding: Rounding = "compensated",
    allocation: Literal["equal", "water_filling"] | None = None,
    scheme: Literal["regularized", "zero_forcing", "wmmse", "max_min"] | None = None,
    samples: str | None = None,
    seed: Whole = 0,
    save_targets: Path | None = None,
    digital_from_estimate: bool = False,
    links: LinkFlags = DEFAULT_LINKS,
    hardware: SystemFlags = DEFAULT_SYSTEM,
    errors: ErrorFlags = NO_ERRORS,
    receiver: ReceiverFlags = NO_RECEIVER,
    traced: PathFlags = NO_PATHS,
    given: MatrixFlags = NO_MATRICES,
    powers: PowerFlags = DEFAULT_POWERS,
    outage: OutageFlags = MEANS_ONLY,
    run: RunFlags = DEFAULT_RUN,
    look: FigureFlags = DEFAULT_LOOK,
) -> None:
    """Compare the methods' achievable rate against SNR, on random, traced or given channels.

    Args:
        snr: SNRs in dB, between one pair of antennas in free space at the carrier (default
            -20,-15,...,10).
        methods: Methods to compare, separated by commas. By default phase_only, dpp, closed_form,
            centered, jpta, refine. Also jpta_search, two_stage, alternating, lag_search, gradient,
            codebook, digital or FILE.py:FUNCTION; and with phase shifters alone sohrabi_yu,
            pe_altmin, mo_altmin and omp. Add @NAME=VALUE to change a System flag for one method, as
            in refine@t-max=0.
        objective: The objective that refine maximises, and by which every method is scored:
            mean_gain, min_gain, frobenius, rate or FILE.py:FUNCTION.
        rounding: How to round to the hardware's resolution (default compensated; nearest is the
            paper's way).
        allocation: How the transmit power is allocated to the streams (default equal).
        scheme: The digital precoder for several users (default regularized).
        samples: How many channels to draw (default 100).
        seed: Seed of the random draws (default 0).
        save_targets: Write the channels' paths to a .csv, .mat or .npz file, to design elsewhere.
        digital_from_estimate: With --angle-std, build the digital precoder from the estimate too.
    """
    with run.prepared("double"):
        from ttdjax.studies import rate_curves

        drawing = {"samples": samples, "n_paths": links.n_paths, "distance": links.distance}
        for name, value in (drawing | {"channel": links.channel}).items():
            at_most_one(paths=traced.paths, matrices=given.matrices, **{name: value})
        at_most_one(matrices=given.matrices, absorption=links.absorption)
        at_most_one(matrices=given.matrices, save_targets=save_targets)
        if (scheme if links.users is None else allocation) is not None:
            raise InputError("--scheme is for several users (--n-users), and --allocation for one.")
        if digital_from_estimate and errors.angle_std is None:
            raise InputError("--digital-from-estimate needs an estimate. Give --angle-std too.")
        allocation = allocation or "equal"
        scheme = None if links.users is None else scheme or "regularized"
        decibels = sorted(set(parse_list("snr", snr or "", "level")))
        ratios = rate_curves.linear(decibels)
        watts, (hardware, file) = powers.build(), given.load(hardware)
        links = links if file is None else links.for_matrices(file)
        whole, paths = traced.load(hardware, seed)
        system = links.of_one_chain(whole)
        if (hearing := receiver.system(whole, links.n_receive)) is not None:
            links = links.with_receive_antennas(hearing.n_antennas)
        table, medium = _absorption(links.absorption, system)
        middle = 10 ** (sum(decibels) / len(decibels) / 10)
        if file is None:
            source = links.source(system, paths, table, middle, seed)
        else:
            source, medium = links.matrix_source(system, file, middle, seed), "as in the matrices"
        if is_drawn := "sampler" in source:
            source["n_samples"] = (
                _DEFAULT_SAMPLES if samples is None else parse_count("samples", samples)
            )
        count = source["n_samples"] if is_drawn else source["targets"].batch_shape[0]
        joint = (
            tj.objectives.SumRate(ratios, scheme=scheme)
            if scheme
            else tj.objectives.Rate(ratios, allocation=allocation)
        )

        def own_system(settings: list[str]) -> "tj.System":
            return hardware.changed(whole, settings)

        chosen, goal = named_methods(methods.split(","), objective, Path(), own_system, rate=joint)
        if links.sub_connected:
            watts["architecture"] = "sub_connected"
            chosen = {name: _sub_connected(links, whole, x) for name, x in chosen.items()}

        def every_link() -> Any:
            return (
                tj.studies.draw_targets(system, seed=seed, **source)
                if is_drawn
                else source["targets"]
            )

        batch = (count, links.chains)
        chosen = with_designs(chosen, design, [system], batch, fit, lambda _: every_link())

        def study(**options: Any) -> "Dataset":
            results = rate_curves.rate_against_snr(
                system,
                chosen,
                decibels,
                allocation,
                links.chains,
                scheme,
                digital_from_estimate,
                watts,
                receiver=receiver.for_study(hearing, objective, rate=joint),
                **outage.build(),
                seed=seed,
                rounding=rounding,
                objective=goal,
                **errors.build(),
                **source,
                **options,
            )
            return results.assign_attrs(path_counts(paths), absorption=medium)

        def report(results: "Dataset") -> None:
            bound = results.digital_rate
            if run.json:
                extras = {"snr_db": decibels, "digital_rate": bound.values, "absorption": medium}
                extras["digital_rate_ci"] = results.digital_rate_ci.values
                settings = {"allocation": allocation, "scheme": scheme}
                return print_json(summary(results, "digital_rate") | extras | settings)
            origin = f"random channel(s), seed {seed}" if is_drawn else "given channel(s)"
            channels = targets_summary(results.n_targets, paths, origin)
            what = f"Sum rate of {links.users} users ({scheme})" if scheme else "Rate"
            heading = [
                system_summary(whole) + ", sub-connected" * links.sub_connected,
                *receiver.summary(hearing),
                *errors.summary(),
                channels,
                f"Absorption: {medium}" if file is None else given.summary(links.chains),
                f"{what} in bit/s/Hz against SNR"
                + ", with 95% intervals" * (results.n_targets > 1),
            ]
            _print_table(results, heading)
            for level in decibels:
                print_quantiles(results.sel(snr_db=level), "rate", f"the rate at {level:g} dB", 2)

        run.run(study, report, look, save_targets, every_link)


def _sub_connected(links: LinkFlags, whole: "tj.System", method: object) -> object:
    """Give a method's own system the antennas of one chain. Fully digital keeps them all."""
    own, inner = method if isinstance(method, tuple) else (whole, method)
    if isinstance(inner, tj.FullyDigital):
        return own, inner
    return (links.of_one_chain(own), inner) if isinstance(method, tuple) else method


def _absorption(source: str | None, system: "tj.System") -> tuple[Any, str]:
    if source is None:
        return None, "none (free space)"
    if source.lower() == "itu":
        return tj.itu_absorption(system.frequencies), "ITU-R P.676, standard atmosphere"
    table = tj.io.read_absorption(source)
    table(system.frequencies)  # Checks now, while the band is concrete, that the table covers it.
    return table, f"table {source}"


def _print_table(results: "Dataset", heading: list[str]) -> None:
    def cells(own: "Dataset", name: str) -> list[str]:
        pairs = zip(own[name].values, own[f"{name}_ci"].values, strict=True)
        return [with_interval(*pair, digits=2) for pair in pairs]

    rows, scored = [], "objective" in results
    for name in results["design"].values.tolist():
        own = results.sel(design=name)
        value = [with_interval(own.objective, own.objective_ci)] if scored else []
        efficiency = f"{float(own.energy_efficiency[-1]) / 1e9:.2f}" if own.power else "-"
        rows.append([name, *cells(own, "rate"), efficiency, *value])
    levels = [f"{level:g} dB" for level in results.snr_db.values]
    if "digital" not in results["design"]:
        rows.append(["fully digital", *cells(results, "digital_rate")])
    print_table(heading, ["method", *levels, "Gbit/J", *["objective"] * scored], rows)
    print(f"Gbit/J is at {levels[-1]}, over the power that each method's hardware draws.")
