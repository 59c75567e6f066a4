"""A study's results as a LaTeX table."""

import itertools

import numpy as np
import xarray as xr

from ttdjax.errors import InputError
from ttdjax.plot.names import Labels, latex, named, title_of, value_of
from ttdjax.plot.results import with_bound

_MOST_ROWS = 500


def latex_table(results: xr.Dataset, *, db: bool = False, labels: Labels = None) -> str:
    """Return a LaTeX `tabular` for `booktabs`, with each metric's mean and 95% confidence interval.

    The table has a row for each method. For a sweep, or for a few given targets, it has a row for
    each method at each sweep point or target.

    Args:
        results: The dataset that a study returned.
        db: Whether to give gains as `20 log10(gain)`.
        labels: A mapping from the name of a method or a column to your own text.
    """
    names = [
        str(name)
        for name, data in results.data_vars.items()
        if f"{name}_ci" in results and "design" in data.dims and "baseline" not in data.dims
    ]
    if not names:
        raise InputError("These results hold no metric with its interval. Give those of a study.")
    columns = dict(itertools.chain(*(_columns(results, name, db, labels) for name in names)))
    first = next(iter(columns.values()))
    points = list(itertools.islice(np.ndindex(first.shape), _MOST_ROWS))
    heads = ["Method" if dim == "design" else title_of(first[dim]) for dim in first.dims]
    rows = [[latex(named(text, labels)) for text in (*heads, *columns)]]
    for point in points:
        where = {dim: first[dim][i] for dim, i in zip(first.dims, point, strict=True)}
        cells = [str(x.reindex_like(first).fillna("").values[point]) for x in columns.values()]
        rows.append([*(latex(named(value_of(x), labels)) for x in where.values()), *cells])
    head, *body = (" & ".join(row) + r" \\" for row in rows)
    more = [f"% {first.size - len(points)} more rows are left out."] * (first.size > len(points))
    begin = rf"\begin{{tabular}}{{{'l' * first.ndim}{'r' * len(columns)}}}"
    return "\n".join(
        [begin, r"\toprule", head, r"\midrule", *body, *more, r"\bottomrule", "\\end{tabular}\n"]
    )


def _columns(
    results: xr.Dataset, name: str, db: bool, labels: Labels
) -> list[tuple[str, xr.DataArray]]:
    """Return the heading and the cells of one metric; a vector has a column for each entry."""
    title = (labels or {}).get(name, title_of(results[name]))
    if f"{name}_by_target" in results:
        mean = with_bound(results, f"{name}_by_target").transpose("target", "design", ...)
        interval = xr.full_like(mean, np.nan)
    else:
        mean = with_bound(results, name)
        interval = with_bound(results, f"{name}_ci").reindex_like(mean)
    digits = {"mean_gain": 3, "min_gain": 3, "rate": 2}.get(name)
    if db and name in ("mean_gain", "min_gain"):
        title, digits = type(title)(f"{title} (dB)"), 2
        mean = mean.clip(min=1e-15)
        interval = 20 / np.log(10) * interval / mean
        mean = mean.copy(data=20 * np.log10(mean.values))
    cells = mean.copy(data=np.vectorize(_cell, [object])(mean.values, interval.values, digits))
    own = mean.dims[-1]
    if own == "design":
        return [(title, cells)]
    unit = mean[own].attrs.get("units")
    return [
        (
            f"{x.item():g} {unit}" if unit else type(title)(f"{title} {x.item()}"),
            cells.isel({own: i}, drop=True),
        )
        for i, x in enumerate(mean[own])
    ]


def _cell(mean: float, interval: float, digits: int | None) -> str:
    if not np.isfinite(mean):
        return "--"
    if digits is None:  # Four significant digits, for values of any size.
        digits = max(3 - int(np.floor(np.log10(abs(mean) or 1))), 0)
    if digits > 6:
        mantissa, exponent = f"{mean:.3e}".split("e")
        return rf"${mantissa} \times 10^{{{int(exponent)}}}$"
    shows = np.isfinite(interval) and round(interval, digits) > 0
    return f"${mean:z.{digits}f}" + (rf" \pm {interval:.{digits}f}$" if shows else "$")
