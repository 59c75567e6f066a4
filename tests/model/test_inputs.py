import jax
import numpy as np
import pytest

import ttdjax as tj
from tests.cases import SMALL, random_precoder
from ttdjax.model.system import check_system


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("n_ttd", 15),
        ("n_ttd", 0),
        ("n_antennas", 256.5),
        ("n_antennas", True),
        ("n_subcarriers", -1),
        ("t_max", -1e-12),
        ("t_max", 320),
        ("t_max", 0.32),
        ("t_max", "320ps"),
        ("t_max", np.nan),
        ("carrier", 300),
        ("carrier", np.inf),
        ("bandwidth", 30),
        ("bandwidth", 600e9),
        ("phase_bits", 0),
        ("phase_bits", 64),
        ("delay_step", 0),
        ("delay_step", 2),
        ("array", "planar"),
    ],
)
def test_impossible_system_names_the_field(field, value):
    with pytest.raises(tj.InputError, match=f"^{field} = "):
        tj.System(**{field: value})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tj.design(SMALL, 1.01), "psi = 1.01 is outside"),
        (lambda: tj.design(SMALL, [0.1, np.nan]), r"psi\[1\] = nan"),
        (lambda: tj.design(SMALL, 0.5j), "real numbers"),
        (lambda: check_system(0.5), "first argument"),
        (lambda: tj.design(SMALL, 0.5, "jpta"), "must be a method"),
        (lambda: tj.design(SMALL, 0.5, tj.JPTA), r"JPTA\(\)"),
        (lambda: tj.design(SMALL, 0.5, rounding="neerest"), "Did you mean 'nearest'"),
        (lambda: tj.design(tj.System(t_max=[1e-10, 2e-10]), 0.5), "t_max must be one number"),
        (lambda: tj.design(SMALL, 0.5, lambda system, psi: psi), "must be a ttdjax.Precoder"),
        (lambda: tj.design(SMALL, tj.PerSubcarrier(np.zeros(5))), "covers 5 subcarriers"),
        (lambda: tj.array_gain(tj.System(), random_precoder(SMALL), 0.5), "this system needs"),
        (lambda: tj.array_gain(SMALL, random_precoder(SMALL, batch=(3,)), [0, 1]), "broadcast"),
        (lambda: tj.Precoder(np.zeros((4, 8)), np.zeros(8)), "do not fit"),
        (lambda: tj.Precoder(np.zeros((4, 8)), np.full(4, 320.0)), "in seconds"),
        (lambda: tj.Direction(64), "radians"),
        (lambda: tj.Point([1, 2]), r"\[..., 3\]"),
        (lambda: tj.LinearArray(0.0005), "wavelengths"),
        (lambda: tj.System(array=tj.PlanarArray(16, 3)), r"Choose from \[1, 2, 4, 8, 16\]"),
        (lambda: tj.System(array=tj.CustomArray(np.zeros((64, 3)))), "Set n_antennas=64"),
        (lambda: SMALL.replace(tmax=0), "Did you mean 't_max'"),
        (lambda: tj.JPTA(update="newton"), "least_squares"),
        (lambda: tj.Refine(objective="min_gain"), "must be a function"),
        (lambda: tj.Refine(steps=0), "steps = 0"),
        (lambda: tj.Channel([0.1], [0.1], [1], n_chains=2), "Pad the paths"),
    ],
)
def test_bad_input_says_what_to_mend(call, message):
    with pytest.raises(tj.InputError, match=message):
        call()


def test_shapes_and_counts_are_checked_under_jit():
    with pytest.raises(tj.InputError, match="does not divide"):
        jax.jit(lambda t: tj.System(n_ttd=15, t_max=t))(1e-10)
    with pytest.raises(tj.InputError, match="cannot be traced"):
        jax.jit(lambda n: tj.System(n_ttd=n))(16)


def test_precoders_index_and_iterate_over_their_batch():
    precoders = random_precoder(SMALL, batch=(2, 3))
    assert len(list(precoders)) == 2
    np.testing.assert_array_equal(precoders[..., 1].phases, precoders.phases[:, 1])
    np.testing.assert_array_equal(precoders[1, 2].delays, precoders.delays[1, 2])


def test_a_count_may_be_written_with_an_exponent():
    assert tj.studies.draw_targets(tj.System(), 5e3).shape == (5000,)
    counts = [tj.System(n_antennas=1.28e2).n_antennas, tj.Codebook(tj.DPP(), 1e2).size]
    counts += [tj.Refine(steps=1e3).steps, tj.JPTA(1e1).iterations]
    assert counts == [128, 100, 1000, 10] and {type(x) for x in counts} == {int}
    for wrong in (2.5, float("inf"), float("nan"), True):
        with pytest.raises(tj.InputError, match="whole number"):
            tj.Refine(steps=wrong)


def test_paths_in_place_of_their_channel():
    with pytest.raises(tj.InputError, match=r"Give paths.channel\(system\)"):
        tj.design(tj.System(), tj.io.read_paths(tj.io.EXAMPLE_PATHS))
