"""Flags for statistics beyond the mean: quantiles, CDFs and each sample's values."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from cyclopts import Group, Parameter

from ttdjax.cli.output import print_table, with_interval
from ttdjax.units import parse_quantity

if TYPE_CHECKING:
    from xarray import Dataset


@Parameter(name="*", group=Group("Outage", sort_key=3.5))
@dataclass(frozen=True, kw_only=True)
class OutageFlags:
    quantiles: str | None = None
    """Quantiles to report, such as 0.05,0.5 or 5%,50%. They also add each CDF to --out."""
    keep_samples: bool = False
    """Add each sample's values to --out and --json."""

    def build(self) -> dict[str, Any]:
        """Return the arguments of a study."""
        shares = None if self.quantiles is None else list(map(_share, self.quantiles.split(",")))
        return {"quantiles": shares, "keep_samples": self.keep_samples}


MEANS_ONLY = OutageFlags()


def _share(text: str) -> float:
    number, percent, rest = text.strip().partition("%")
    return parse_quantity("quantiles", number + rest, "number") / (100 if percent else 1)


def print_quantiles(results: "Dataset", metric: str, title: str, digits: int = 4) -> None:
    """Print a table of a metric's quantiles, if there are any."""
    if f"{metric}_quantile" not in results:
        return
    quantiles = results[f"{metric}_quantile"]
    columns = [f"{100 * share:g}%" for share in quantiles.probability.values]
    rows = [
        [str(own.design.item()), *(with_interval(x, 0, digits) for x in own.values)]
        for own in quantiles
    ]
    print_table(["", f"Quantiles of {title}"], ["method", *columns], rows)
