"""Tables, figures and events, read back by other programs' readers."""

import csv
import math

import numpy as np
import pytest
from matplotlib.text import Text
from tensorboard import plugin_util
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchmv.drawing.figures import new_figure, plain
from torchmv.reporting.comparison import comparison_table, draw_comparison
from torchmv.reporting.distribution import draw_distribution
from torchmv.reporting.history import History
from torchmv.reporting.report import Report
from torchmv.reporting.result import Curve, Result


def events(folder):
    return EventAccumulator(str(folder)).Reload()


def test_a_histogram_logs_finite_values_and_counts_the_others(tmp_path):
    Report(tmp_path).histogram("x", [1, math.nan, math.inf, 2], step=3)
    (event,) = events(tmp_path).Histograms("x")
    histogram = event.histogram_value
    assert (event.step, histogram.num, histogram.sum, sum(histogram.bucket)) == (3, 2, 3, 2)
    assert [(e.step, e.value) for e in events(tmp_path).Scalars("x/non_finite")] == [(3, 2)]


def test_a_histogram_without_finite_values_is_only_counted(tmp_path):
    Report(tmp_path).histogram("x", [math.nan])
    assert events(tmp_path).Tags()["histograms"] == []
    assert events(tmp_path).Scalars("x/non_finite")[0].value == 1


EXTREMES = [[0.0, 0.0], [1e20, 1e20], [1.0, 1 + 2e-16], [-1.7e308, 1.7e308], [0.0, 5e-324]]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("values", EXTREMES)
def test_extreme_values_are_logged_and_drawn(tmp_path, values):
    report = Report(tmp_path)
    report.histogram("x", values)
    histogram = events(tmp_path).Histograms("x")[0].histogram_value
    assert sum(histogram.bucket) == 2 and (np.diff(histogram.bucket_limit) > 0).all()

    xs = np.reshape(values, (1, 2, 1))
    history = History(np.zeros(1), xs, xs[:, 0], xs[:, 0] * 0, {}, ["x"], "extreme", None)
    report.figure("figure", draw_distribution(history))
    assert events(tmp_path).Images("figure")[0].encoded_image_string[1:4] == b"PNG"


def test_csv_keeps_numbers_exact_and_text_inert(tmp_path):
    labels = ["=1+1", "+a", "-b", "@c", "\t=d", 'plain, "σ"\nline']
    Report(tmp_path).table("t", [{"=key": label, "x": -0.1 / 3} for label in labels] + [{"y": 1}])
    with (tmp_path / "t.csv").open(newline="", encoding="utf-8") as file:
        header, *rows, last = csv.reader(file)
    assert header == ["'=key", "x", "y"] and last == ["", "", "1"]
    assert [row[0] for row in rows] == ["'" + label for label in labels[:-1]] + labels[-1:]
    assert {float(row[1]) for row in rows} == {-0.1 / 3}


@pytest.mark.parametrize("label", [r"$\nonsense$", "$5 to $6", r"\$a$ $b$"])
def test_a_label_is_drawn_as_typed(label):
    figure, _ = new_figure()
    drawn = figure.text(0, 0, plain(label))
    literal = figure.text(0, 0, label, parse_math=False)
    assert drawn.get_window_extent().width == literal.get_window_extent().width


def test_text_is_not_markdown_in_tensorboard(tmp_path):
    Report(tmp_path).events.text("notes", "*a* [b](c)\n\n# <i>d</i>")
    (text,) = events(tmp_path).Tensors("notes")[0].tensor_proto.string_val
    html = plugin_util.markdown_to_safe_html(text)
    assert html == "<pre><code>*a* [b](c)\n\n# &lt;i&gt;d&lt;/i&gt;\n</code></pre>"


def test_comparison_shows_every_job():
    error, law = (
        Curve([1, 2], [0.5, None], "step", "error"),
        Curve([0, 1], [-1, 1], "t", "mean", log=False),
    )
    results = [
        Result("completed", job=0, settings={"c": 0.5}, metrics={"order": 0.987}, curve=error),
        Result("diverged", "too large", job=1, settings={"c": 2}),
        Result("completed", job=2, settings={"c": 3}, metrics={"mean": 1.0}, curve=law),
    ]
    rows = comparison_table(results, ["c"])
    assert [(row["c"], row["order"], row["mean"], row["cause"]) for row in rows] == [
        (0.5, 0.987, None, None),
        (2, None, None, "too large"),
        (3, None, 1.0, None),
    ]
    figure = draw_comparison(results, ["c"])
    assert [axes.get_yscale() for axes in figure.axes] == ["log", "linear"]
    texts = {text.get_text() for text in figure.findobj(Text)}
    assert {"0: 0.5 (order 0.99)", "2: 3", "No curve from job 1 (diverged)"} <= texts
