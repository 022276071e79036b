import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import build, repeated, small_fit

import bayesfanova as bf
from bayesfanova.plots.style import png

PAIR = ("group", "b", "a")
PLOTS = {
    "data": lambda: repeated().plot("group"),
    "points": lambda: bf.simulate.mixture(points=True, n=2).data.plot("group"),
    "measures": lambda: small_fit("gp").contrast(*PAIR).plot_measures(0.3),
    "pmap": lambda: small_fit("exact").plot_pmap("group"),
    "covariance": lambda: small_fit("wfmm").plot_covariance("subject"),
    "outliers": lambda: small_fit("robust").outliers().plot(),
    "atoms": lambda: small_fit("hdp").plot_atoms(),
    "counts": lambda: small_fit("hdp").plot_counts(),
    "coclustering": lambda: small_fit("nested-hdp").plot_coclustering(),
    "distances": lambda: small_fit("hdp").plot_curve_distances(0.2, 0.9),
    "local counts": lambda: small_fit("nested-hdp").plot_local_counts(),
    "validation": lambda: bf.validate(small_fit("grove"), small_fit("exact")).plot(),
    "calibration": lambda: bf.calibrate(build("grove", repeated()), 10, random_seed=0).plot(),
    "predictive": lambda: bf.predictive_check(small_fit("wfmm"), 20).plot(),
}


@pytest.mark.parametrize("name", PLOTS)
def test_plots_render_with_labelled_axes(name):
    figure = PLOTS[name]().figure
    panels = [ax for ax in figure.axes if ax.get_label() != "<colorbar>"]
    assert all(ax.get_xlabel() and ax.has_data() for ax in panels) and panels[0].get_ylabel()
    assert png(figure).startswith(b"\x89PNG")


def test_a_contrast_is_drawn_in_the_datas_units_with_its_regions():
    curves = repeated()
    f = (
        build(
            "exact",
            bf.Curves(curves.values, curves.grid, curves.design, x_label="time (s)", y_label="force (N)"),
        )
        .fit()
        .contrast(*PAIR)
    )
    ax = f.plot(delta=1)
    np.testing.assert_array_equal(ax.lines[0].get_xydata().T, [f.grid, f.mean])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time (s)", "force (N)")
    marked = ax.collections[-1].get_paths()[0].get_extents()
    assert (marked.x0, marked.x1) == pytest.approx((0.5, 1 + 0.5 / 7))


def test_users_set_colours_order_labels_and_dashes():
    fit = small_fit("matrix-normal")
    ax = fit.plot(
        "group", colors={"a": "C3"}, order=["b", "a"], labels={"b": "_treated"}, linestyles=[":", "-"]
    )
    assert [(line.get_label().strip(), line.get_linestyle()) for line in ax.lines] == [
        ("_treated", ":"),
        ("a", "-"),
    ]
    assert ax.lines[1].get_color() == "C3" and len(ax.legend().texts) == 2
    ax = fit.contrast(*PAIR).plot(color="k", label="b less a")
    assert all(np.ptp(own.get_facecolor()[0, :3]) == 0 for own in ax.collections)
    assert ax.get_legend().texts[0].get_text() == "b less a"
    assert len(repeated().plot("group", order=["b"]).collections[0].get_segments()) == 9
    with pytest.raises(bf.InputError, match="Unknown level 'c'"):
        fit.plot(colors={"c": "red"})


def test_a_style_sheet_is_followed():
    fit = small_fit("matrix-normal")
    with plt.rc_context(
        {"axes.prop_cycle": plt.cycler(color=["#110000", "#220000"]), "figure.figsize": (3.3, 2.5)}
    ):
        ax = fit.mean_curve({"group": "b"}).plot(ax=fit.mean_curve({"group": "a"}).plot())
        for own in (ax, fit.plot()):
            assert [line.get_color() for line in own.lines] == ["#110000", "#220000"]
            assert own.figure.get_figwidth() == 3.3
