"""Results of studies: NetCDF to keep, CSV and MATLAB to export."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ttdjax.errors import InputError
from ttdjax.io.files import (
    Location,
    reading,
    require_suffix,
    require_version,
    write_arrays,
    write_csv,
    writing,
)
from ttdjax.studies.engine.dataset import FORMAT, FORMAT_VERSION


def save_results(path: Location, results: xr.Dataset, *, overwrite: bool = False) -> None:
    """Write results as `.nc`, which `load_results` reads, or export them as `.csv` or `.mat`."""
    suffix = require_suffix(Path(path), (".nc", ".csv", ".mat"))
    # Arithmetic on a Dataset can drop its attributes.
    results = results.assign_attrs(format=FORMAT, format_version=FORMAT_VERSION)
    with writing(path, overwrite) as draft:
        if suffix == ".nc":
            results.to_netcdf(draft, engine="h5netcdf")
        elif suffix == ".csv":
            write_csv(draft, ["variable", *map(str, results.dims), "value"], _rows(results))
        else:
            write_arrays(draft, _for_matlab(results))


def load_results(path: Location) -> xr.Dataset:
    """Read a `.nc` file that `save_results` or the command line wrote."""
    with reading(path, "results") as file:
        require_suffix(file, (".nc",))
        results = xr.load_dataset(file, engine="h5netcdf", decode_timedelta=False)
        if results.attrs.get("format") != FORMAT:
            raise InputError("These are not results of ttdjax. Name a results.nc that it wrote.")
        require_version(results.attrs.get("format_version"), FORMAT_VERSION)
        return results


def _rows(results: xr.Dataset) -> Iterator[list[Any]]:
    """A row for each value; the dimensions that it does not have stay blank."""
    for name, value in results.attrs.items():
        yield [name, *[""] * len(results.dims), value]
    labels = {dim: results[dim].values.tolist() for dim in results.dims}
    for name, variable in results.data_vars.items():
        for index, value in np.ndenumerate(variable.values):
            at = {dim: labels[dim][i] for dim, i in zip(variable.dims, index, strict=True)}
            yield [name, *(at.get(dim, "") for dim in results.dims), value.item()]


def _for_matlab(results: xr.Dataset) -> dict[str, Any]:
    def cells(values: Any) -> np.ndarray:
        values = np.asarray(values)
        return values.astype(object) if values.dtype.kind == "U" else values

    dimensions = {str(name): ", ".join(map(str, x.dims)) for name, x in results.data_vars.items()}
    arrays = {str(name): cells(variable.values) for name, variable in results.variables.items()}
    return arrays | {"attributes": dict(results.attrs), "dimensions": dimensions}
