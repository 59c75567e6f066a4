import functools

import jax
import matplotlib as mpl
import numpy as np
import pytest
import xarray as xr

import ttdjax as tj
from tests import literal
from tests.cases import SMALL


def test_curves_scale_their_units_and_print_names_as_they_are(tmp_path):
    names = ["_hidden", r"$\broken{$", "jpta"]
    coordinates = {
        "design": names,
        "t_max": ("t_max", [3e-10, 1e-10], {"long_name": "Range", "units": "s"}),
    }
    before = dict(mpl.rcParams)
    figure = tj.plot.curves(
        xr.DataArray(np.arange(6.0).reshape(3, 2), coordinates, ("design", "t_max"))
    )
    tj.plot.save(figure, tmp_path / "figure.svg")
    ax = figure.axes[0]
    assert ax.get_xlabel() == "Range (ps)"
    np.testing.assert_allclose(ax.lines[1].get_xydata(), [[100, 3], [300, 2]])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [
        "_hidden",
        r"\$\broken{\$",
        "JPTA",
    ]
    assert len({line.get_color() for line in ax.lines}) == 3
    assert dict(mpl.rcParams) == before


def test_maps_show_the_gain():
    precoder = tj.design(SMALL, 0.5)
    pattern = tj.plot.beam_pattern(SMALL, precoder, [0.1, 0.5]).axes[0].collections[0].get_array()
    np.testing.assert_allclose(pattern[:, 1], literal.gain(SMALL, precoder, np.sin(0.5)), atol=1e-5)

    x, y = np.linspace(0.01, 0.05, 5), np.linspace(-0.01, 0.02, 4)
    focused = tj.design(SMALL, tj.Point([x[1], y[2], 0]))
    plane = tj.plot.focal_plane(SMALL, focused, x, y).axes[0].collections[0].get_array()
    assert np.unravel_index(plane.argmax(), plane.shape) == (2, 1)
    with pytest.raises(tj.InputError, match="one precoder"):
        tj.plot.beam_pattern(SMALL, tj.design(SMALL, [0.1, 0.2]))


@functools.cache
def swept():
    over = {"phase_bits": [3, None, 1], "t_max": [5e-12, 26e-12]}
    return tj.studies.sweep(SMALL, over, {"dpp": tj.DPP(), "a_b & c": tj.Centered()}, 20)


@pytest.mark.parametrize(("width", "inches"), [("column", 3.5), ("page", 7.16)])
def test_a_sweep_is_ready_for_a_journal(width, inches, tmp_path):
    figure = tj.plot.figures(swept(), width=width, db=True, labels={"dpp": "[7]"})["mean_gain"]
    tj.plot.save(figure, tmp_path / "figure.pdf")
    content = (tmp_path / "figure.pdf").read_bytes()
    assert b"Type3" not in content and b"FontFile2" in content
    first, last = figure.axes
    assert figure.get_figwidth() == inches and first.get_ylim() == last.get_ylim()
    assert [(x.get_text(), x.get_size()) for x in last.get_xticklabels()] == [
        ("1", 8),
        ("3", 8),
        ("continuous", 8),
    ]
    gains = swept().mean_gain.sel(design="dpp", t_max=26e-12, phase_bits=[1, 3, 0])
    np.testing.assert_allclose(last.lines[0].get_ydata(), 20 * np.log10(gains))
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["[7]", "a_b & c"]


def test_a_given_angle_is_drawn_where_it_is_and_the_legend_covers_nothing():
    methods = {"centered": tj.Centered(), "dpp": tj.DPP()}
    results = tj.studies.monte_carlo(SMALL, methods, targets=tj.Direction(np.deg2rad([64, -7.3])))
    drawn = tj.plot.figures(results)
    (ax,) = drawn["gain_by_angle"].axes
    np.testing.assert_allclose(ax.lines[0].get_xdata(), [-7.3, 64], atol=1e-3)
    drawn["gain_by_angle"].draw_without_rendering()
    legend = ax.get_legend()
    assert not legend.get_window_extent().overlaps(ax.bbox) and legend.get_window_extent().y0 >= 0
    assert legend.get_texts()[0].get_text() == "Centered"
    psi = np.sin(np.deg2rad(64))
    expected = literal.gain(SMALL, tj.design(SMALL, psi, tj.DPP()), psi)
    np.testing.assert_allclose(
        drawn["gain_by_frequency"].axes[0].lines[1].get_ydata(), expected, atol=1e-4
    )


def test_the_users_settings_win():
    theirs = {"font.size": 13, "lines.linewidth": 4, "axes.prop_cycle": mpl.cycler(color="rg")}
    with mpl.rc_context(theirs | {"figure.figsize": (9, 2)}):
        ax = tj.plot.figures(swept(), width="page")["mean_gain"].axes[0]
        assert tuple(tj.plot.panels()[0].get_size_inches()) == (9, 2)
    assert (ax.yaxis.label.get_size(), ax.lines[1].get_linewidth(), ax.lines[1].get_color()) == (
        13,
        4,
        "g",
    )


def test_the_latex_table_has_the_values_and_escapes_text():
    table = tj.plot.latex_table(swept(), labels={"dpp": r"50% \input{x}"})
    own = swept().sel(design="a_b & c", t_max=5e-12, phase_bits=0)
    assert (
        rf"continuous & 5 ps & a\_b \& c & ${own.mean_gain:.3f} \pm {own.mean_gain_ci:.3f}$ &"
        in table
    )
    assert r"50\% \textbackslash{}input\{x\}" in table and table.count(r"\\") == 13


def test_objects_print_their_values():
    assert "t_max=320 ps, carrier=300 GHz" in repr(tj.System())
    assert "delays=0 ps to 20 ps [2]" in repr(tj.Precoder(np.zeros((2, 3)), [0, 20e-12]))
    assert "75 paths of 23 users" in repr(tj.io.read_paths(tj.io.EXAMPLE_PATHS))
    jax.jit(lambda system: len(repr((system, tj.design(system, 0.5)))))(SMALL)


@pytest.mark.parametrize(
    ("text", "drawn", "last"),
    [
        (tj.plot.Math(r"$t_{\max}$"), r"$t_{\max}$ (ps)", 300),
        (tj.plot.Math(r"$t_{\max}$ (ps)"), r"$t_{\max}$ (ps)", 300),
        ("Range [ns]", "Range [ns]", 0.3),
        ("$5 (each)", r"\$5 (each) (ps)", 300),
    ],
)
def test_a_label_is_maths_only_if_asked_and_has_one_unit(text, drawn, last):
    data = xr.DataArray([1.0, 2.0], {"t_max": ("t_max", [1e-10, 3e-10], {"units": "s"})})
    (ax,) = tj.plot.curves(data, labels={"t_max": text}).axes
    assert ax.get_xlabel() == drawn and ax.lines[0].get_xdata()[-1] == pytest.approx(last)


def test_arrays_have_short_ticks_and_a_vector_has_its_own_axis(tmp_path):
    def leak(system, precoder, psi):
        return tj.array_gain(system, precoder, psi * np.array([0.9, 0.5])).mean(axis=1) ** 2

    metrics = {"leak": tj.studies.Metric(leak, axis=("offset", [0.1, 0.5]), log=True)}
    arrays = [tj.LinearArray(), tj.LinearArray(0.7), tj.PlanarArray(2)]
    methods = {"dpp": tj.DPP(), "centered": tj.Centered()}
    metrics["gain"] = tj.objectives.mean_gain
    tj.io.save_results(
        tmp_path / "a.nc", tj.studies.sweep(SMALL, {"array": arrays}, methods, 9, metrics=metrics)
    )
    figures = tj.plot.figures(tj.io.load_results(tmp_path / "a.nc"))
    ax = figures["leak"].axes[0]
    assert (ax.get_xlabel(), ax.get_yscale(), ax.get_title()) == ("offset", "log", "Array: Linear")
    (ax,) = figures["gain"].axes
    ticks = ax.get_xticklabels()
    assert [x.get_text() for x in ticks] == ["Linear", "Linear\nspacing 0.7", "Planar\nrows 2"]
    figures["gain"].draw_without_rendering()
    legend = ax.get_legend().get_window_extent()
    assert not any(legend.overlaps(x.get_window_extent()) for x in (*ticks, ax.xaxis.label))


def test_a_users_names_are_not_taken_for_ours():
    metrics = {"snr": tj.objectives.mean_gain}
    results = tj.studies.monte_carlo(SMALL, {"learned": tj.DPP()}, 9, metrics=metrics)
    (ax,) = tj.plot.figures(results)["snr"].axes
    assert (ax.get_ylabel(), ax.get_xticklabels()[0].get_text()) == ("snr", "learned")


@pytest.mark.parametrize(("given", "mend"), [({"gain": None}, "one of .'gain'."), ([], "a Figure")])
def test_save_refuses_what_is_not_one_figure(given, mend, tmp_path):
    with pytest.raises(tj.InputError, match=mend):
        tj.plot.save(given, tmp_path / "gain.png")
