"""`Refine` on twelve objectives that give no hints, against the best known values."""

import numpy as np

from tests.own_objectives import GOALS, shares_of_best_known

if __name__ == "__main__":
    shares = {name: shares_of_best_known(name) for name in GOALS}
    for name, own in (shares | {"all": np.hstack(list(shares.values()))}).items():
        print(f"{name:<20} mean {own.mean():.1%}, lowest {own.min():.1%}")
