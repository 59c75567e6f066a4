"""The command `ttdjax design`, which gives the settings for one target or a table of beams."""

import contextlib
import math
from pathlib import Path
from typing import Any

import ttdjax as tj
from ttdjax.cli.figures import DEFAULT_LOOK, FigureFlags
from ttdjax.cli.folder import claimed_folder, save_figures
from ttdjax.cli.hardware import DEFAULT_SYSTEM, SystemFlags, at_precision, system_summary
from ttdjax.cli.methods import Rounding, named_methods
from ttdjax.cli.output import (
    Json,
    Overwrite,
    Whole,
    print_json,
    print_table,
    stdout_kept_clean,
    tell,
)
from ttdjax.cli.targets import NO_TARGET, TargetFlags
from ttdjax.errors import InputError

_PHASES_SHOWN = 8


def design(
    *,
    method: str | None = None,
    objective: str | None = None,
    rounding: Rounding = "compensated",
    codebook: Whole | None = None,
    out: Path | None = None,
    figures: Path | None = None,
    overwrite: Overwrite = False,
    json: Json = False,
    hardware: SystemFlags = DEFAULT_SYSTEM,
    target: TargetFlags = NO_TARGET,
    look: FigureFlags = DEFAULT_LOOK,
) -> None:
    """Design one precoder in float64, and write it for MATLAB or the hardware.

    Args:
        method: One of the methods of ttdjax compare (default closed_form).
        objective: The objective that refine maximises: mean_gain, min_gain, frobenius or
            FILE.py:FUNCTION.
        rounding: How to round to the hardware's resolution (default compensated; nearest is the
            paper's way).
        codebook: Write a table of this many beams, evenly spaced in psi, to --out. Give no target.
        out: Write the design to this .csv, .mat or .npz file.
        figures: A folder for figures of the gain against frequency, and of the beam against angle
            and frequency.
    """
    from ttdjax.io.files import check_writable, require_suffix
    from ttdjax.io.saved.designs import SUFFIXES, design_arrays
    from ttdjax.studies.additions import with_beams
    from ttdjax.studies.engine.plain_data import describe

    with at_precision("double"), contextlib.ExitStack() as stack:
        system = hardware.build()
        given = target.build()
        targets: Any = given
        count = 0 if given is None else len(target.names())
        if codebook is not None and (count or figures or out is None):
            raise InputError(
                "--codebook designs for every psi. Give --out, and no target or --figures."
            )
        if codebook is None and count != 1:
            raise InputError(
                "design takes one target. Give --aod 64deg, --psi 0.9 or --point 2m,1m,0m."
            )
        names = (method or ("refine" if objective else "closed_form")).split(",")
        (name, chosen), *others = named_methods(names, objective)[0].items()
        if objective and name not in ("refine", "gradient"):
            raise InputError(
                "An objective is for the method refine or gradient. Choose one, or leave it out."
            )
        if others:
            raise InputError("design takes one method. To weigh several, use ttdjax compare.")
        if out is not None:
            require_suffix(out, SUFFIXES)
            check_writable(out, overwrite)
        if figures is not None:
            stack.enter_context(claimed_folder(figures, overwrite, for_run=False))

        if codebook is not None and out is not None:
            psi = tj.Codebook(chosen, codebook).psi
            if not system.array.is_linear:
                raise InputError(
                    "A beam table over psi needs a linear array. Leave out --codebook."
                )
            with stdout_kept_clean():
                table = tj.design(system, psi, chosen, rounding)
            tj.io.save_design(out, system, table, overwrite=overwrite, psi=psi)
            tell(f"Saved {codebook} beams in {out}")
            if json:
                print_json({"method": name, "psi": psi, **design_arrays(system, table)})
            return None
        with stdout_kept_clean():
            precoder = tj.design(system, targets[0], chosen, rounding)
        gain = tj.array_gain(system, precoder, targets[0])
        gains = {"mean_gain": float(gain.mean()), "min_gain": float(gain.min())}
        arrays = design_arrays(system, precoder)
        if figures is not None:
            results = tj.studies.monte_carlo(system, {name: precoder}, targets=targets)
            results = results.assign_coords(target=("target", target.names(), results.target.attrs))
            drawn = with_beams(results, system, targets)[
                ["gain_by_frequency", "beam", "beam_azimuth"]
            ]
            save_figures(drawn, figures, look, overwrite)
            tell(f"Saved figures in {figures}")
        if out is not None:
            tj.io.save_design(out, system, precoder, overwrite=overwrite)
            tell(f"Saved the design in {out}")
    if json:
        print_json(
            {"method": name, **gains, **arrays, "system": describe(system), "rounding": rounding}
        )
    else:
        result = (
            f"{name}: mean gain {gains['mean_gain']:.4f}, worst subcarrier {gains['min_gain']:.4f}"
        )
        _print_table(arrays, [system_summary(system), result])


def _print_table(arrays: dict[str, Any], heading: list[str]) -> None:
    rows = []
    for ttd, (delay, phases) in enumerate(zip(arrays["delays"], arrays["phases"], strict=True)):
        shown = " ".join(f"{math.degrees(phase):5.1f}" for phase in phases[:_PHASES_SHOWN])
        rows.append(
            [str(ttd), f"{delay * 1e12:.3f}", shown + " ..." * (len(phases) > _PHASES_SHOWN)]
        )
    print_table(heading, ["TTD", "delay (ps)", "phases (deg)"], rows)
    if "device_delays" in arrays:
        settings = [
            [str(device), f"{x * 1e12:.3f}"] for device, x in enumerate(arrays["device_delays"])
        ]
        codes = [[str(code)] for code in arrays.get("device_codes", ())]
        rows = [own + (codes[index] if codes else []) for index, own in enumerate(settings)]
        print_table([], ["device", "setting (ps)", *["code"] * bool(codes)], rows)
