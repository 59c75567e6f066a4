"""Flags that describe the links of `ttdjax rate`, and the power that the hardware draws."""

import functools
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

from cyclopts import Group, Parameter

import ttdjax as tj
from ttdjax.cli.hardware import Signed
from ttdjax.cli.output import Whole, tell
from ttdjax.errors import InputError
from ttdjax.units import parse_quantity

if TYPE_CHECKING:
    from ttdjax.io.matrices import MatrixFile


@Parameter(name="*", group=Group("Links", sort_key=2))
@dataclass(frozen=True, kw_only=True)
class LinkFlags:
    channel: Literal["paper", "clustered", "near_field"] | None = None
    """Model of the random channels (default paper); near_field is for several users."""
    n_paths: Whole | None = None
    """Number of paths in a random channel (default 4; clustered 40, in clusters of 10; near_field
    5)."""
    n_chains: Whole | None = None
    """Number of RF chains (default 4, or one for each user or for each row of the matrices)."""
    n_receive: Whole | None = None
    """Number of receive antennas (default 4)."""
    n_users: Whole | None = None
    """Serve this many single-antenna users at once."""
    sub_connected: bool = False
    """Give each chain its own share of the antennas, with --n-ttd TTDs."""
    choose_paths: bool = False
    """Aim the chains at the paths that give the best rate, and not at the strongest."""
    distance: Signed = None
    """The length of a random channel's paths, such as 100m; absorption needs it."""
    absorption: str | None = None
    """Atmospheric absorption: 'itu' for ITU-R P.676, or a table with the columns frequency_ghz,
    attenuation_db_per_km (default none)."""
    allow_aliasing: bool = False
    """Do not warn if traced delays spread over more than a symbol."""

    def __post_init__(self) -> None:
        if self.users is not None and (self.n_receive or self.choose_paths):
            raise InputError(
                "Each user has one antenna, and a chain that aims at its strongest path. Leave out "
                "--n-receive and --choose-paths."
            )
        if self.users is not None and self.chains < self.users:
            raise InputError(f"--n-chains {self.chains} cannot serve {self.users} users. Raise it.")
        if self.channel == "near_field" and self.distance is not None:
            raise InputError("near_field draws users from 5 to 15 m. Leave out --distance.")

    @property
    def users(self) -> int | None:
        return 4 if self.n_users is None and self.channel == "near_field" else self.n_users

    @property
    def chains(self) -> int:
        return next(x for x in (self.n_chains, self.users, 4) if x is not None)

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
        steps = self._steps(snr)
        if paths is not None:
            links = paths.channel(
                system, normalize=True, allow_aliasing=self.allow_aliasing, **sizes
            )
            if self.users is not None:
                links = self._in_groups(links, self.users, seed)
            return {"targets": rate_curves.prepared(system, links, **steps)}
        sampler = self._sampler(sizes)
        if not alone and self.n_chains is not None:
            sampler = functools.partial(
                rate_curves.draw_with_chains, sampler, n_chains=self.n_chains
            )
        if self.sub_connected or self.choose_paths:
            sampler = functools.partial(rate_curves.draw_prepared, sampler, **steps)
        return {"sampler": sampler}

    def for_matrices(self, file: "MatrixFile") -> "LinkFlags":
        """Return the flags with the file's receive antennas, and by default a chain for each."""
        channels = file.channels
        if self.n_receive not in (None, channels.n_receive):
            raise InputError(
                f"The matrices have {channels.n_receive} receive antennas. Leave out --n-receive."
            )
        if self.users is None:
            n_chains = channels.n_chains if self.n_chains is None else self.n_chains
            return replace(self, n_receive=channels.n_receive, n_chains=n_chains)
        if channels.n_receive > 1:
            raise InputError(
                "Each of several users has one antenna, and the matrices have "
                f"{channels.n_receive}. Leave out --n-users, or name that axis user."
            )
        return self

    def matrix_source(
        self, system: "tj.System", file: "MatrixFile", snr: float, seed: int
    ) -> dict[str, Any]:
        """Return a study's `targets`. A file's users stay together if all are served at once."""
        from ttdjax.studies import rate_curves

        matrices = file.channels.matrices
        if file.has_users and self.users == matrices.shape[-4]:
            groups = matrices.reshape(-1, *matrices.shape[-4:])
            links = tj.MultiUser(tj.MatrixChannel(groups), self.n_chains)
        else:
            if file.has_users and self.users is None:
                tell(
                    "Note: Each user is a link of its own. To serve them at once, give "
                    f"--n-users {matrices.shape[-4]}."
                )
            matrices = matrices.reshape(-1, *matrices.shape[-3:])
            if not (is_reached := matrices.any(axis=(1, 2, 3))).all():
                tell(f"Note: {(~is_reached).sum():,} channels hold only zeros, and are left out.")
                matrices = matrices[is_reached]
            links = tj.MatrixChannel(matrices, self.n_chains, reciprocal=True)
            links = links if self.users is None else self._in_groups(links, self.users, seed)
        return {"targets": rate_curves.prepared(system, links, **self._steps(snr))}

    def _steps(self, snr: float) -> dict[str, Any]:
        return {"sub_connected": self.sub_connected, "snr": snr if self.choose_paths else None}

    def _in_groups(
        self, channels: "tj.Channel | tj.MatrixChannel", n_users: int, seed: int
    ) -> "tj.MultiUser":
        from ttdjax.studies import rate_curves

        groups = rate_curves.in_groups(channels, n_users, seed, self.n_chains)
        if left := channels.batch_shape[0] % n_users:
            tell(f"Note: Users are grouped at random, which leaves out {left}.")
        return groups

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


@Parameter(name="*", group=Group("Power draw", sort_key=3.7))
@dataclass(frozen=True, kw_only=True)
class PowerFlags:
    ttd_power: Signed = None
    """Power of each TTD (default 100mW)."""
    shifter_power: Signed = None
    """Power of each phase shifter (default 20mW)."""
    chain_power: Signed = None
    """Power of each RF chain (default 0). The method digital has one chain for each antenna."""
    amplifier_power: Signed = None
    """Power of each antenna's amplifier (default 0)."""
    baseband_power: Signed = None
    """Power of the whole baseband (default 0)."""

    def build(self) -> dict[str, Any]:
        """Return the keywords of `power_draw`, checked before any long run."""
        found = {k: parse_quantity(k, x, "power") for k, x in vars(self).items() if x is not None}
        tj.power_draw(tj.System(), **found)  # pyright: ignore[reportArgumentType]
        return found


DEFAULT_LINKS, DEFAULT_POWERS = LinkFlags(), PowerFlags()
