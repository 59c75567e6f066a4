"""These flags say which links a rate is taken over."""

import functools
from dataclasses import dataclass, replace
from typing import Any, Literal

from cyclopts import Group, Parameter

import ttdjax as tj
from ttdjax.cli.hardware import Signed
from ttdjax.cli.output import Whole, tell
from ttdjax.errors import InputError
from ttdjax.units import parse_quantity


@Parameter(name="*", group=Group("Links", sort_key=2))
@dataclass(frozen=True, kw_only=True)
class LinkFlags:
    channel: Literal["paper", "clustered", "near_field"] | None = None
    """What to draw (default paper); near_field is for several users."""
    n_paths: Whole | None = None
    """Of a random channel (default 4; clustered 40, in clusters of 10; near_field 5)."""
    n_chains: Whole | None = None
    """RF chains (default 4)."""
    n_receive: Whole | None = None
    """Receive antennas (default 4)."""
    n_users: Whole | None = None
    """Serve this many single-antenna users at once, with a chain for each."""
    sub_connected: bool = False
    """Give each chain its own share of the antennas, with --n-ttd TTDs."""
    choose_paths: bool = False
    """Aim the chains at the paths that give the best rate, and not at the strongest."""
    distance: Signed = None
    """The length of a random channel's paths, such as 100m; absorption needs it."""
    absorption: str | None = None
    """'itu' for ITU-R P.676, or a table frequency_ghz, attenuation_db_per_km (default none)."""
    allow_aliasing: bool = False
    """Do not warn if traced delays spread over more than a symbol."""

    def __post_init__(self) -> None:
        if self.users is not None and (self.n_chains or self.n_receive or self.choose_paths):
            raise InputError(
                "Each user has one antenna, and a chain that aims at its strongest path. Leave out "
                "--n-chains, --n-receive and --choose-paths."
            )
        if self.channel == "near_field" and self.distance is not None:
            raise InputError("near_field draws users from 5 to 15 m. Leave out --distance.")

    @property
    def users(self) -> int | None:
        return 4 if self.n_users is None and self.channel == "near_field" else self.n_users

    @property
    def chains(self) -> int:
        return next(x for x in (self.users, self.n_chains, 4) if x is not None)

    def with_receive_antennas(self, count: int) -> "LinkFlags":
        """Return the flags for a receiver of this size."""
        if self.users is not None:
            raise InputError(
                "Each of several users has one antenna. Leave out --receiver and --combiner."
            )
        return replace(self, n_receive=count)

    def of_one_chain(self, system: "tj.System") -> "tj.System":
        """Return one chain's system, since --n-antennas counts the whole aperture."""
        if not self.sub_connected:
            return system
        if self.chains < 1 or system.n_antennas % (self.chains * system.n_ttd):
            raise InputError(
                f"{system.n_antennas} antennas cannot be shared by {self.chains} chains of "
                f"{system.n_ttd} TTDs. Change --n-antennas or --n-ttd."
            )
        return system.replace(n_antennas=system.n_antennas // self.chains)

    def source(
        self, system: "tj.System", paths: "tj.io.Paths | None", table: Any, snr: float, seed: int
    ) -> dict[str, Any]:
        """Return the `sampler` or the `targets` of a study."""
        from ttdjax.studies import rate_curves

        alone = self.users is None
        sizes = {"n_chains": self.chains if alone else 1, "absorption": table}
        sizes["n_receive"] = 1 if not alone else 4 if self.n_receive is None else self.n_receive
        steps = {"sub_connected": self.sub_connected, "snr": snr if self.choose_paths else None}
        if paths is not None:
            links = paths.channel(
                system, normalize=True, allow_aliasing=self.allow_aliasing, **sizes
            )
            if self.users is not None:
                links = rate_curves.in_groups(links, self.users, seed)
                if left := len(paths.users) % self.users:
                    tell(f"Note: Users are grouped at random, which leaves out {left}.")
            return {"targets": rate_curves.prepared(system, links, **steps)}
        sampler = self._sampler(sizes)
        if self.sub_connected or self.choose_paths:
            sampler = functools.partial(rate_curves.draw_prepared, sampler, **steps)
        return {"sampler": sampler}

    def _sampler(self, sizes: dict[str, Any]) -> Any:
        from ttdjax.studies import rate_curves

        if self.channel == "near_field":
            counts = {"n_users": self.users, "n_scatterers": (self.n_paths or 5) - 1}
            return functools.partial(tj.near_field_users, **counts, absorption=sizes["absorption"])
        metres = (
            None if self.distance is None else parse_quantity("distance", self.distance, "length")
        )
        if sizes["absorption"] is not None and metres is None:
            raise InputError(
                "--absorption acts over a distance. Give --distance too, such as 100m."
            )
        if self.channel != "clustered":
            sizes = {"n_paths": 4 if self.n_paths is None else self.n_paths} | sizes
        elif (count := 40 if self.n_paths is None else self.n_paths) % 10:
            raise InputError(f"--n-paths {count} is no whole number of clusters of 10 rays.")
        else:
            sizes |= {"n_clusters": count // 10}
        more = {} if self.users is None else {"shape": self.users}
        return rate_curves.channel_sampler(metres, **sizes, **more)


DEFAULT_LINKS = LinkFlags()
