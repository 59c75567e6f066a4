"""Flags for a receiver other than the default, which is a fully digital linear array."""

import math
from dataclasses import dataclass
from typing import Annotated, Any

from cyclopts import Group, Parameter

import ttdjax as tj
from ttdjax.cli.hardware import BAND_FLAGS, SystemFlags, system_setting, system_summary
from ttdjax.cli.methods import named_methods
from ttdjax.errors import InputError

_DIGITAL = "digital"


@Parameter(name="*", group=Group("Receiver", sort_key=2.5))
@dataclass(frozen=True, kw_only=True)
class ReceiverFlags:
    receiver: Annotated[list[str] | None, Parameter(consume_multiple=False)] = None
    """NAME=VALUE sets a System flag of the receiver, such as n-antennas=64. The band cannot be set.
    Repeatable. By default the receiver's TTDs have the transmitter's range."""
    combiner: str | None = None
    """The method that designs the combiner, or digital (default each method designs its own)."""

    def system(self, transmitter: "tj.System", n_receive: int | None) -> "tj.System | None":
        """Build the receiver on the transmitter's band, if any flag asks for one."""
        if self.receiver is None and self.combiner is None:
            return None
        given = dict(system_setting("--receiver", text) for text in self.receiver or ())
        if n_receive is not None and given.setdefault("n_antennas", n_receive) != n_receive:
            raise InputError("--n-receive and the receiver's n-antennas differ. Give one.")
        band = {name: repr(float(getattr(transmitter, name))) for name in BAND_FLAGS[:2]}
        usual: dict[str, Any] = band | {"n_subcarriers": transmitter.n_subcarriers, "n_ttd": 1}
        usual |= {} if "positions" in given else {"n_antennas": 4}
        usual |= {} if "ttd" in given else {"t_max": repr(float(transmitter.t_max))}
        if "n_antennas" in given:
            usual["n_ttd"] = math.gcd(given["n_antennas"], transmitter.n_ttd) or 1
        try:
            return SystemFlags(**usual | given).build()
        except InputError as error:
            raise InputError(f"In --receiver: {error}") from error

    @property
    def is_digital(self) -> bool:
        return (self.combiner or "").strip().lower() == _DIGITAL

    def for_study(self, system: "tj.System | None", objective: str | None, **more: Any) -> Any:
        """Return a study's `receiver`."""
        if system is None or self.combiner is None:
            return system
        if self.is_digital:
            return system, None
        return system, *named_methods([self.combiner], objective, **more)[0].values()

    def summary(self, system: "tj.System | None") -> list[str]:
        """Return a line for the heading, if there is a receiver."""
        if system is None:
            return []
        digital = f"{system.n_antennas} antennas, fully digital"
        return [f"Receiver: {digital if self.is_digital else system_summary(system)}"]


NO_RECEIVER = ReceiverFlags()
