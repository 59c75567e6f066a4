"""The command `ttdjax size`, which says how much hardware an array needs."""

import dataclasses
import math
from typing import Any

import ttdjax as tj
from ttdjax.cli.hardware import DEFAULT_SYSTEM, Signed, SystemFlags, at_precision, system_summary
from ttdjax.cli.output import Json, Whole, print_json, print_table
from ttdjax.cli.targets import at_most_one
from ttdjax.errors import InputError
from ttdjax.units import format_quantity, parse_quantity


def size(
    *,
    psi_max: float | None = None,
    aod_max: Signed = None,
    min_gain: float = 0.9,
    backoff: float = 1.0,
    n_chains: Whole = 4,
    ttd_power: Signed = "100mW",
    shifter_power: Signed = "20mW",
    json: Json = False,
    hardware: SystemFlags = DEFAULT_SYSTEM,
) -> None:
    """Say how many TTDs an array needs, with what range and power, and whether yours suffice.

    Args:
        psi_max: The scan range, as the largest sine of the AoD (default 1).
        aod_max: The scan range as an angle, such as 60deg.
        min_gain: The array gain (an amplitude) that every subcarrier must keep (default 0.9).
        backoff: A factor on the scan range in psi, to give up the widest angles (default 1).
        n_chains: Number of RF chains (default 4).
        ttd_power: Power of one TTD (default 100mW).
        shifter_power: Power of one phase shifter (default 20mW).
    """
    from ttdjax.studies.budget import hardware_budget

    at_most_one(psi_max=psi_max, aod_max=aod_max)
    if aod_max is not None:
        angle = parse_quantity("aod_max", aod_max, "angle")
        if not 0 < angle <= math.pi / 2 + 1e-4:
            raise InputError(f"aod_max = {aod_max!r} must be above 0deg and at most 90deg.")
        psi_max = math.sin(angle)
    powers = {
        "ttd_power": parse_quantity("ttd_power", ttd_power, "power"),
        "shifter_power": parse_quantity("shifter_power", shifter_power, "power"),
    }
    if hardware.n_ttd is None and hardware.n_antennas is not None and hardware.n_antennas % 16:
        # The command finds the number of TTDs, so an unsuitable default must not cause an error.
        hardware = dataclasses.replace(hardware, n_ttd=math.gcd(hardware.n_antennas, 16))
    with at_precision("double"):
        system = hardware.build()
        budget = hardware_budget(
            system, 1.0 if psi_max is None else psi_max, min_gain, backoff, n_chains, **powers
        )
    if json:
        print_json(budget)
    else:
        _print_answer(system, budget)


def _print_answer(system: "tj.System", budget: dict[str, Any]) -> None:
    def time(seconds: float) -> str:
        return format_quantity(seconds, "time")

    def angle(psi: float) -> str:
        return f"{math.degrees(math.asin(psi)):.1f} deg"

    device = budget["device"]
    names = {"exact": "Fewest that suffice", "theorem_2": "Theorem 2", "device": "Yours"}
    rows = [
        [
            name,
            str(own["n_ttd"]),
            time(own["min_t_max"]),
            f"{own['unclipped_gain']:.4f}",
            f"{own['power']:.2f} W",
        ]
        for name, own in ((name, budget[key]) for key, name in names.items())
    ]
    scan = budget["psi_max"] * budget["backoff"]
    goal = (
        f"Goal: gain {budget['min_gain']:g} on every subcarrier, up to {angle(scan)}, "
        f"{budget['n_chains']} RF chains"
    )
    columns = ["", "TTDs a chain", "range needed", "gain with it", "power"]
    print_table([system_summary(system), goal], columns, rows)
    _print_wirings(budget)
    verdict, reached = "enough" if device["sufficient"] else "NOT enough", device["worst_gain"]
    print(
        f"Yours are {verdict}: with {time(device['t_max'])} of range the worst gain is\n"
        f"{reached['closed_form']:.4f} by Theorem 1 and {reached['centered']:.4f} centered."
    )
    if device["impossible"]:
        print(f"No design can meet the goal on them: none exceeds {device['upper_bound']:.4f}.")
    elif not device["sufficient"]:
        print(f"Another design might: the bound is {device['upper_bound']:.4f}. Try Refine.")
    if isinstance(system.wiring, tj.wiring.Parallel):
        unclipped = angle(device["max_backoff"] * budget["psi_max"])
        print(
            f"That range clips no delay of Theorem 1 up to {unclipped}, "
            f"or up to {math.floor(device['max_antennas'])} antennas."
        )


def _print_wirings(budget: dict[str, Any]) -> None:
    rows = []
    for name, own in budget["wirings"].items():
        ranges = format_quantity(own["t_max"], "time")
        if "n_groups" in own:
            ranges += f", {own['n_groups']} of {format_quantity(own['group_t_max'], 'time')}"
        meets = "no" if not own["sufficient"] else "yes" if own["both_sides"] else "on one side"
        loss, power = f"{own['loss_db']:.1f} dB", f"{own['power']:.2f} W"
        numbers = [loss, f"{own['worst_gain']:.4f}", meets, power]
        rows.append([name, str(own["n_devices"]), ranges, *numbers])
    if rows:
        columns = ["wiring", "devices", "range of each", "loss", "worst gain", "meets it", "power"]
        title = f"Ways to wire {budget['exact']['n_ttd']} subarrays, with their delays centered:"
        print_table([title], columns, rows)
