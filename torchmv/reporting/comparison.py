"""One table and one figure for the jobs of a sweep."""

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from torchmv.drawing.figures import draw_curve, new_figure, plain
from torchmv.drawing.orders import draw_slopes
from torchmv.reporting.result import Curve, Result
from torchmv.tables import brief

LINE_STYLES = ("-", "--", ":", "-.")
LEGEND = {"loc": "upper left", "bbox_to_anchor": (1.0, 1.0), "alignment": "left", "frameon": False}
MAX_LEGEND = 40


def comparison_table(results: Sequence[Result], swept: Sequence[str]) -> list[dict[str, Any]]:
    """A row for each job: its `swept` settings, how it ended, and every metric of any job."""
    metrics = dict.fromkeys(name for result in results for name in result.metrics)
    return [
        {
            "job": result.job,
            **{key: result.settings.get(key) for key in swept},
            "status": result.status,
            **{f"metrics.{m}" if m in swept else m: result.metrics.get(m) for m in metrics},
            "seconds": result.timing.get("seconds"),
            "cause": result.cause,
        }
        for result in results
    ]


def draw_comparison(results: Sequence[Result], swept: Sequence[str]) -> Figure:
    """Overlay the jobs' curves, labelled by the `swept` keys, in a panel for each kind of curve."""
    panels: dict[tuple[str, str, bool], list[tuple[Result, Curve]]] = {}
    for result in results:
        if curve := result.curve:
            panels.setdefault((curve.xlabel, curve.ylabel, curve.log), []).append((result, curve))
    figure, axes = new_figure(max(len(panels), 1), panel=(10.0, 5.0))
    for panel, members in zip(axes[:, 0], panels.values(), strict=False):
        for index, (result, curve) in enumerate(members):
            style = LINE_STYLES[index // 10 % len(LINE_STYLES)]
            draw_curve(panel, curve, _label(result, swept), color=f"C{index % 10}", linestyle=style)
        if all("order" in result.metrics and curve.log for result, curve in members):
            draw_slopes(panel, [curve for _, curve in members])
        if len(members) <= MAX_LEGEND:
            size = "small" if len(members) <= MAX_LEGEND // 2 else "xx-small"
            panel.legend(title=plain(", ".join(swept)), fontsize=size, **LEGEND)
    if not panels:
        axes[0, 0].set_axis_off()
    absent = [f"{result.job} ({result.status})" for result in results if not result.curve]
    if absent:
        figure.suptitle(f"No curve from job {', '.join(absent)}", fontsize="medium", wrap=True)
    return figure


def _label(result: Result, swept: Sequence[str]) -> str:
    label = f"{result.job}: " + ", ".join(brief(result.settings.get(key)) for key in swept)
    order = result.metrics.get("order")
    return f"{label} (order {order:.2f})" if isinstance(order, float) else label
