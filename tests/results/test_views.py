import io
from dataclasses import replace
from xml.etree import ElementTree

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matrices import power_law, store_dense
from numpy.testing import assert_array_equal

import dask_schatten as ds

MARKUP = "<img src=x onerror=alert(1)> & $x$ \"q\" 'q'"
NOT_MATHEMATICS = r"_cost $\unknown{$"


@pytest.fixture(scope="module")
def result():
    return ds.low_rank(power_law(600, 150), 4, p=np.inf, eps=1e-9, method="sketch")


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.savefig(io.BytesIO(), format="png", dpi=30)  # text is parsed only when it is drawn


def test_html_keeps_users_text_as_text(tmp_path):
    path = store_dense(tmp_path / MARKUP, power_law(40, 9))
    for view in ds.plan(path, 2), ds.low_rank(path, 2, out=tmp_path / f"r{MARKUP}"):
        page = ElementTree.fromstring(view._repr_html_())
        assert not list(page.iter("img"))
        text = "".join(page.itertext())
        assert MARKUP in text
        assert all(name in text and value in text for name, value in view._rows())


def test_html_is_small_and_computes_nothing(result):
    def fail(block):
        raise AssertionError("Y was computed")

    Y = da.empty((10**9, 900), chunks=-1).map_blocks(fail, meta=np.empty((0, 0)))
    large = replace(result, Y=Y, Z=np.eye(900), singular_values=np.zeros(900), converged=False)
    page = large._repr_html_()
    assert len(page) < 10_000
    assert "did not converge" in page
    assert "nan" not in page


def test_spectrum(result, ax):
    assert result.plot_spectrum(ax=ax) is ax
    assert_array_equal(ax.lines[0].get_ydata(), result.singular_values)
    assert ax.get_ylim()[0] <= 0


@pytest.mark.parametrize(("last", "scale"), [(1e-6, "log"), (0, "linear")])
def test_spectrum_hides_no_value(last, scale, result, ax):
    replace(result, singular_values=np.array([1, 0.1, 0.01, last])).plot_spectrum(ax=ax)
    assert ax.get_yscale() == scale
    assert ax.get_ylim()[0] <= last


def test_convergence(result, ax):
    assert len(result.history) > 1
    result.plot_convergence(ax=ax)
    assert_array_equal(ax.lines[0].get_xydata(), result.history)
    assert ax.lines[-1].get_ydata()[0] == result.eps


def test_convergence_marks_zero_and_infinity(result, ax):
    replace(result, history=((2, np.inf), (3, 0.1), (4, 0.0))).plot_convergence(ax=ax)
    marked = {line.get_label(): list(line.get_xdata()) for line in ax.lines}
    assert (marked["no bound yet"], marked["zero"]) == ([2], [4])


def test_scores_on_a_new_figure(result):
    import matplotlib.pyplot as plt

    ax = result.plot_scores(3, 1)
    plt.close(ax.figure)
    assert_array_equal(ax.collections[0].get_offsets(), result.Y.compute()[:, [3, 1]])


@pytest.mark.parametrize(
    "form", [np.asarray, list, lambda c: da.from_array(c, 70), lambda c: pd.Series(c, range(600, 0, -1))]
)
def test_sampled_scores_keep_their_colours(form, result, ax):
    result.plot_scores(color=form(result.Y[:, 0].compute()), max_points=50, ax=ax)
    (dots,) = ax.collections
    assert len(dots.get_offsets()) == 50
    assert_array_equal(dots.get_array(), dots.get_offsets()[:, 0])
    assert "50 of 600" in ax.get_title()


def test_dates_get_a_colour_bar_and_missing_ones_are_still_drawn(result, ax):
    days = pd.Series(pd.date_range("2001", periods=600)).mask(np.arange(600) < 100)
    result.plot_scores(color=days, ax=ax)
    missing, dated = ax.collections
    assert_array_equal(missing.get_offsets(), result.Y[:100, :2])
    assert_array_equal(np.diff(dated.get_array()), np.ones(499))
    assert ax.get_legend() is None


def test_groups_are_named_as_they_are_written(result, ax):
    groups = pd.Series(np.where(result.Y[:, 0] > 0, NOT_MATHEMATICS, "left"), name=NOT_MATHEMATICS)
    result.plot_scores(color=groups, ax=ax)
    legend, (dots,) = ax.get_legend(), ax.collections
    assert [text.get_text() for text in legend.get_texts()] == [NOT_MATHEMATICS, "left"]
    first = (dots.get_facecolors() == legend.legend_handles[0].get_color()).all(axis=1)
    assert_array_equal(first, dots.get_offsets()[:, 0] > 0)


def test_too_many_groups_and_missing_ones(result, ax):
    result.plot_scores(color=[None] * 100 + [f"g{i % 50}" for i in range(500)], ax=ax)
    assert ax.get_legend().get_texts()[-1].get_text() == "31 others"


def test_scores_from_a_cluster(client, small_tasks, ax):
    result = ds.low_rank(power_law(900, 20, dtype=complex), 2, client=client)
    result.plot_scores(max_points=100, ax=ax)
    assert np.isin(ax.collections[0].get_offsets(), result.Y.compute(scheduler=client).real).all()
    assert "real part" in ax.get_xlabel()


@pytest.mark.parametrize("bad", [{"x": 4}, {"y": -1}, {"max_points": 0}, {"color": [1, 2]}, {"color": "red"}])
def test_bad_arguments(bad, result):
    with pytest.raises(ds.SchattenError, match=f"^{next(iter(bad))} (is|has)"):
        result.plot_scores(**bad)
