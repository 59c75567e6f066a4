"""Printing modules in one line, with their numbers. Equinox would print only shapes."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from ttdjax._runtime.jaxprs import is_traced
from ttdjax._runtime.tracing import KeyedStatic
from ttdjax.units import format_quantity


def shown(value: Any, kind: str | None = None) -> str:
    """Format a number with a unit of its `kind`, or an array by its range."""
    if isinstance(value, KeyedStatic):
        return getattr(value.value, "__name__", type(value.value).__name__)
    if isinstance(value, eqx.Module):
        fields = ((x.name, getattr(value, x.name)) for x in dataclasses.fields(value))
        kinds = {"t_max": "time"}
        parts = (
            f"{name}={shown(x, kinds.get(name))}"
            for name, x in fields
            if x is not None and name[0] != "_"
        )
        return f"{type(value).__name__.lstrip('_')}({', '.join(parts)})"
    if not eqx.is_array(value) or is_traced(value) or not value.size:
        return eqx.tree_pformat(value)
    value = abs(value) if np.iscomplexobj(value) else value
    low, high = (
        format_quantity(x, kind) if kind else f"{x:.4g}"
        for x in (float(np.min(value)), float(np.max(value)))
    )
    shape = f" {list(value.shape)}" if value.shape else ""
    return (low if low == high else f"{low} to {high}") + shape
