"""Beam training that uses beam squint: each subcarrier of a pilot probes a different place.

A place is a `psi`, a direction or a point, and pilots are a batch of precoders. `rainbow`,
`swept_sectors` and `learn` make pilots, `measure` simulates the samples that a user receives, and
`estimate` locates the user from the samples.
"""

from ttdjax.exports import shorten_signatures
from ttdjax.training.cramer_rao import Variances, cramer_rao
from ttdjax.training.estimators import estimate
from ttdjax.training.in_studies import Exhaustive, Training
from ttdjax.training.learning import learn
from ttdjax.training.pilots import rainbow, rainbow_range, swept_sectors
from ttdjax.training.samples import measure
from ttdjax.training.table import tabulate

__all__ = [
    "Exhaustive",
    "Training",
    "Variances",
    "cramer_rao",
    "estimate",
    "learn",
    "measure",
    "rainbow",
    "rainbow_range",
    "swept_sectors",
    "tabulate",
]


shorten_signatures(__name__)
