"""The `Study`, which holds everything that determines the result of a run."""

import dataclasses
import functools
import itertools
from typing import Any

from ttdjax.errors import require_choice
from ttdjax.metrics.highest import highest_gain
from ttdjax.model.channels.receiver import BAND, on_same_band
from ttdjax.model.hardware.compatibility import PARTS
from ttdjax.model.hardware.losses import Losses
from ttdjax.model.hardware.settings import checked_errors
from ttdjax.model.system import System, check_system
from ttdjax.model.targets.base import AnyTarget
from ttdjax.refine.both_ends import Receiving
from ttdjax.studies.engine.arguments import argument_names, with_argument
from ttdjax.studies.engine.plain_data import describe
from ttdjax.studies.estimates import Estimate
from ttdjax.studies.metric import MetricFunction
from ttdjax.studies.sampling import Sampler

DEFAULT_SAMPLES = 1000
ERRORS = ("phase_std", "delay_std")
RECEIVERS = "receiver_"
_LOSSES = ("device_db", "db_per_ns")
_FIELDS = tuple(field.name for field in dataclasses.fields(System) if field.init)
_INNER = ("array", "wiring", "pattern")
_FUNCTIONS = ("methods", "sampler", "metrics", "objective", "estimate")


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """The checked arguments of `sweep`. Exactly one of `sampler` and `targets` is set."""

    system: System
    over: dict[str, list[Any]]
    methods: dict[str, Any]
    n_samples: int
    sampler: Sampler | None
    targets: AnyTarget | None
    metrics: dict[str, MetricFunction] | None
    seed: int
    rounding: str
    objective: MetricFunction | None
    errors: tuple[float, float] | None
    estimate: Estimate | dict[str, Estimate | None] | None
    receiver: Receiving | None
    quantiles: tuple[float, ...] | None
    keep_samples: bool
    # By name, for the methods that come with a system of their own.
    systems: dict[str, System] | None

    @property
    def receiving_system(self) -> System | None:
        return self.receiver[0] if isinstance(self.receiver, tuple) else self.receiver

    @property
    def by_method(self) -> list[System]:
        """The system that each method designs for, and is scored on."""
        return [(self.systems or {}).get(name, self.system) for name in self.methods]

    @functools.cached_property
    def highest_gain(self) -> float:
        """The gain up to which the histogram has equal steps, common to all sweep points."""
        is_real = any(x in self.over or getattr(own, x) for x in PARTS for own in self.by_method)
        systems = {id(own): own for point in self.points for own in point.by_method}.values()
        return max(map(highest_gain, systems)) if is_real and not self.metrics else 1.0

    @functools.cached_property
    def points(self) -> list["Study"]:
        """The study at each point of the sweep. The last axis varies fastest."""
        own = self._hardware_names()
        arguments = [name for name in self.over if name not in (*own, *ERRORS, "estimate")]
        for name in arguments:
            known = [*own, *ERRORS, *argument_names([getattr(self, x) for x in _FUNCTIONS])]
            require_choice("swept name", name, dict.fromkeys(known))

        # Points that differ only in their hardware share the functions, and so their traces.
        @functools.cache
        def functions(*indices: int) -> dict[str, Any]:
            parts = {name: getattr(self, name) for name in _FUNCTIONS}
            for name, index in zip(arguments, indices, strict=True):
                parts = with_argument(parts, name, self.over[name][index])
            return parts

        points = []
        for indices in itertools.product(*(range(len(x)) for x in self.over.values())):
            place = dict(zip(self.over, indices, strict=True))
            values = {name: self.over[name][index] for name, index in place.items()}
            parts = functions(*(place[name] for name in arguments))
            if "estimate" in values:
                parts = parts | {"estimate": parts["estimate"][values["estimate"]]}
            points.append(
                dataclasses.replace(self, over={}, **parts, **self._hardware(values, own))
            )
        return points

    def _hardware_names(self) -> list[str]:
        names = _names_in(self.system, self.over)
        if (receiver := self.receiving_system) is None:
            return names
        return names + [RECEIVERS + x for x in _names_in(receiver, {}) if x not in BAND]

    def _hardware(self, values: dict[str, Any], names: list[str]) -> dict[str, Any]:
        own = {k: x for k, x in values.items() if k in names}
        theirs = {
            k.removeprefix(RECEIVERS): own.pop(k) for k in list(own) if k.startswith(RECEIVERS)
        }
        found: dict[str, Any] = {"system": system_at(self.system, own)}
        if self.systems is not None:
            swept = self.system, found["system"]
            found["systems"] = {name: _following(x, *swept) for name, x in self.systems.items()}
        if (receiver := self.receiving_system) is not None:
            receiver = on_same_band(system_at(receiver, theirs), found["system"])
            given = self.receiver
            found["receiver"] = (receiver, given[1]) if isinstance(given, tuple) else receiver
        if values.keys() & ERRORS:
            usual = zip(ERRORS, self.errors or (0.0, 0.0), strict=True)
            found["errors"] = errors_of(*(values.get(name, x) for name, x in usual))
        return found


def errors_of(phase_std: object, delay_std: object) -> tuple[float, float] | None:
    """Return the checked standard deviations, or `None` for perfect hardware."""
    phase_std, delay_std = map(float, checked_errors(phase_std, delay_std))
    return (phase_std, delay_std) if phase_std or delay_std else None


def system_at(system: System, point: dict[str, Any]) -> System:
    """Return the system with some fields changed: its own, its losses' or those of its parts."""
    fields = {name: x for name, x in point.items() if name in _FIELDS}
    if changes := {name: x for name, x in point.items() if name in _LOSSES}:
        losses = fields.get("losses", system.losses) or Losses()
        fields["losses"] = dataclasses.replace(losses, **changes)
    for name, part in itertools.product(point.keys() - {*_FIELDS, *_LOSSES}, _INNER):
        fields[part] = with_argument(fields.get(part, getattr(system, part)), name, point[name])
    check_system(system := system.replace(**fields))
    return system


def _following(own: System, usual: System, swept: System) -> System:
    """Apply the sweep to a method's own system, in the fields where it equals the study's."""

    def is_usual(system: System, name: str) -> bool:
        return describe(getattr(system, name)) == describe(getattr(usual, name))

    changes = {x: getattr(swept, x) for x in _FIELDS if is_usual(own, x) and not is_usual(swept, x)}
    if changes.get("ttd", own.ttd) is not None:
        changes.pop("t_max", None)
    return on_same_band(own.replace(**changes), swept)


def _names_in(system: System, over: dict[str, list[Any]]) -> list[str]:
    parts = [over.get(name, getattr(system, name)) for name in _INNER]
    return [*_FIELDS, *_LOSSES, *argument_names(parts)]
