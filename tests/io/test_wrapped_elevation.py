"""Ray files that give every angle from 0 to 360 degrees."""

import numpy as np
import pytest

import ttdjax as tj
from tests.cases import DATA


def test_an_elevation_of_357_degrees_is_3_below_the_horizon():
    paths = tj.io.read_paths(
        DATA / "inputs" / "rays_elevation_wrapped.mat",
        transmitter=1,
        angle_unit="deg",
        delay_unit="ns",
        power_unit="dBm",
        vertical="elevation",
    )
    assert paths.user.tolist() == [0, 0]
    np.testing.assert_allclose(np.rad2deg(paths.departure.zenith), [90, 86], 1e-6)
    np.testing.assert_allclose(np.rad2deg(paths.arrival.zenith), [90, 93], 1e-6)


@pytest.mark.parametrize(
    ("kind", "degrees"), [("elevation", 120), ("elevation", 260), ("zenith", 357)]
)
def test_an_angle_past_a_pole_is_refused(kind, degrees):
    with pytest.raises(tj.InputError, match=f"{degrees} is no {kind}"):
        tj.io.read_paths({"aod_deg": np.zeros(1), f"aod_{kind}_deg": np.array([degrees])})
