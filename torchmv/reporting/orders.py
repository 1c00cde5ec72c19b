"""Scripts import these two functions by this path."""

from torchmv.drawing.orders import draw_errors, draw_with_bars  # noqa: F401
