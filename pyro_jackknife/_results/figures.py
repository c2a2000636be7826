"""What all figures share: their lettering, and their grid of panels."""

import functools
import math
from collections.abc import Callable
from typing import ParamSpec

import matplotlib
import matplotlib.pyplot as plt
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure

P = ParamSpec("P")
_FALLBACKS = (
    *("STIXGeneral", "Noto Sans", "Noto Sans CJK JP", "Noto Sans CJK SC", "WenQuanYi Zen Hei"),
    *("Arial Unicode MS", "PingFang SC", "Microsoft YaHei", "Malgun Gothic", "Nirmala UI"),
)
"""Fonts with many scripts, on Linux, macOS and Windows. Those that are installed are used."""
MOST_PANELS = 4
"""The outputs, and the states, that one figure has room for; and three times as many unknowns."""


def lettered(draw: Callable[P, Figure]) -> Callable[P, Figure]:
    """Names are drawn as plain text and never as markup, each letter in a font that has it."""

    @functools.wraps(draw)
    def drawn(*args: P.args, **options: P.kwargs) -> Figure:
        installed = font_manager.fontManager.get_font_names()
        families = [*matplotlib.rcParams["font.family"], *(f for f in _FALLBACKS if f in installed)]
        with matplotlib.rc_context({"font.family": families, "text.usetex": False}):
            return draw(*args, **options)

    return drawn


def entitle(axis: Axes, text: str, size: int = 10) -> None:
    axis.set_title(text, loc="left", y=1, fontsize=size, parse_math=False)


def panels(count: int, size: tuple[float, float], most: int = 3) -> tuple[Figure, list[Axes]]:
    """`count` panels of one `size` in inches, with at `most` so many side by side."""
    columns = min(count, most)
    rows = math.ceil(count / columns)
    figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
