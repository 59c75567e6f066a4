"""Results of studies: saved as NetCDF, or exported as CSV or for MATLAB."""

import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ttdjax.errors import InputError
from ttdjax.io.arrays import write_arrays
from ttdjax.io.files import Location, reading, require_suffix, require_version, write_csv, writing
from ttdjax.studies.engine.dataset import FORMAT, FORMAT_VERSION


def save_results(path: Location, results: xr.Dataset, *, overwrite: bool = False) -> None:
    """Write results as `.nc`, which `load_results` reads, or export them as `.csv` or `.mat`."""
    suffix = require_suffix(Path(path), (".nc", ".csv", ".mat"))
    if isinstance(results, xr.DataArray):
        results = results.to_dataset(name=results.name or "values")
    # Arithmetic on a Dataset can drop its attributes.
    results = results.assign_attrs(format=FORMAT, format_version=FORMAT_VERSION)
    with writing(path, overwrite) as draft:
        if suffix == ".nc":
            # Built in memory: HDF5 crashes the process when a write fails.
            content = io.BytesIO()
            results.to_netcdf(content, engine="h5netcdf")
            draft.write_bytes(content.getvalue())
        elif suffix == ".csv":
            axes = list(dict.fromkeys([*results.dims, *results.coords]))
            write_csv(draft, ["variable", *map(str, axes), "value"], _rows(results, axes))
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


def _rows(results: xr.Dataset, axes: list[Any]) -> Iterator[list[Any]]:
    """Yield a row for each value with its coordinates, including scalar ones left by `sel`."""
    for name, value in results.attrs.items():
        yield [name, *[""] * len(axes), value]
    for name, variable in results.data_vars.items():
        columns = [
            variable[axis].variable.set_dims(dict(variable.sizes)).values.ravel().tolist()
            if axis in variable.coords or axis in variable.dims
            else [""] * variable.size
            for axis in axes
        ]
        for row in zip(*columns, variable.values.ravel().tolist(), strict=True):
            yield [name, *row]


def _for_matlab(results: xr.Dataset) -> dict[str, Any]:
    def cells(values: Any) -> np.ndarray:
        values = np.asarray(values)
        return values.astype(object) if values.dtype.kind == "U" else values

    arrays: dict[str, Any] = {str(name): cells(x.values) for name, x in results.variables.items()}
    for name in arrays:
        if not re.fullmatch(r"[A-Za-z]\w{0,62}", name, re.ASCII):
            raise InputError(
                f"MATLAB cannot load a variable named {name!r}. Rename it with letters, digits "
                "and underscores, or save as .nc or .csv."
            )
    dimensions = {str(name): ", ".join(map(str, x.dims)) for name, x in results.data_vars.items()}
    for name, notes in {"attributes": dict(results.attrs), "dimensions": dimensions}.items():
        while name in arrays:  # The user's variable keeps its name.
            name += "_"
        arrays[name] = notes
    return arrays
