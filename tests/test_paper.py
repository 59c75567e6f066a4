"""The paper's numbers, against an independent recomputation."""

import pytest

import ttdjax as tj
from experiments import paper_table
from tests import literal


@pytest.fixture(scope="module")
def claims():
    return paper_table.claims()


@pytest.mark.slow
def test_every_row_of_the_table(claims):
    expected = [
        pytest.approx([32 / 129]),
        pytest.approx([0.635], abs=0.02),  # Two float64 codings gave 62% and 65%.
        pytest.approx([42 / 129]),
        pytest.approx([12 / 129]),
        pytest.approx([0.9319, 0.9319], abs=5e-5),
        pytest.approx([60, 0.909], abs=5e-4),
        pytest.approx([22 / 129]),
        [20, 180],
        pytest.approx([2.4335e-9], abs=5e-14),
        pytest.approx([186.3, 743.7], abs=0.05),
        pytest.approx([412.5, 1161.7], abs=0.05),
    ]
    assert [list(claim.ours) for claim in claims] == expected
    page = paper_table.PAGE.read_text(encoding="utf-8")
    assert all(claim.row() in page for claim in claims if claim.text != "The same, JPTA")


@pytest.mark.parametrize(("bandwidth", "theorem", "exact"), [(30e9, 80, 72), (10e9, 30, 24)])
def test_theorem_2_can_ask_for_too_many(bandwidth, theorem, exact):
    system = tj.System(720, t_max=2e-9, bandwidth=bandwidth)
    assert [tj.sizing.min_ttds(system, 1, 0.9, flag) for flag in (False, True)] == [theorem, exact]
    fewest = system.replace(n_ttd=exact)
    assert literal.gain(fewest, tj.design(fewest, 1.0), 1.0).min() >= 0.9
