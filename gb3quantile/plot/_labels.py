"""Labels beside points and on lines, placed so that they stay clear of each other."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression

from .._typing import Array
from ._common import GREY, wrapped

# Lengths are in points.
_SIZE, _LINE, _LETTER, _GAP = 8, 10.0, 4.7, 5.0
_SHIFTS = sorted(range(-40, 41), key=abs)
_HALO = {"color": "white", "alpha": 0.7, "pad": 0.5, "lw": 0}
_LEADER_LINE = {"arrowstyle": "-", "lw": 0.4, "color": GREY, "shrinkA": 0, "shrinkB": 2}


def _in_points(ax: Any, x: Array, y: Array) -> tuple[Array, Array]:
    """Return where some data and the corners of the axes lie, once the figure is laid out."""
    ax.autoscale_view()
    if (engine := ax.figure.figure.get_layout_engine()) is not None:
        engine.execute(ax.figure.figure)
    scale = 72 / ax.figure.dpi
    return ax.transData.transform(np.column_stack([x, y])) * scale, ax.bbox.get_points() * scale


def label_points(ax: Any, x: Array, y: Array, labels: Sequence[Any]) -> None:
    """Write each label at the nearest place that is inside the axes, and clear of the others."""
    if not len(labels):
        return
    points, corners = _in_points(ax, x, y)
    taken = [np.array([point - 3, point + 3]) for point in points]
    for data, point, label in zip(zip(x, y, strict=True), points, labels, strict=True):
        lines = wrapped(str(label), 40).split("\n")
        half = np.array([_LETTER * max(map(len, lines)), _LINE * len(lines)]) / 2
        places = list(product(_SHIFTS, (1, -1)))
        centres = point + [(side * (_GAP + half[0]), k * _LINE / 2) for k, side in places]
        boxes, others = np.stack([centres - half, centres + half], axis=1), np.array(taken)
        overlaps = ((boxes[:, None, 0] < others[:, 1]) & (boxes[:, None, 1] > others[:, 0])).all(2)
        outside = ((boxes[:, 0] < corners[0]) | (boxes[:, 1] > corners[1])).any(axis=1)
        best = int(np.argmin(overlaps.sum(axis=1) + len(taken) * outside))
        taken.append(boxes[best])
        k, side = places[best]
        style: dict[str, Any] = {"ha": "left" if side > 0 else "right", "va": "center"}
        leader = _LEADER_LINE | {"relpos": (int(side < 0), 0.5)} if abs(k) > 1 else None
        style |= {"fontsize": _SIZE, "bbox": _HALO, "arrowprops": leader}
        offset = side * _GAP, k * _LINE / 2
        note = ax.annotate("\n".join(lines), data, offset, textcoords="offset points", **style)
        note.set_in_layout(False)


def centile(tau: float) -> str:
    """Return a level as an ordinal, such as "3rd" or "99.6th"."""
    number = f"{100 * tau:.10g}"
    is_regular = "." in number or number[-2:-1] == "1"
    return number + (
        "th" if is_regular else {"1": "st", "2": "nd", "3": "rd"}.get(number[-1], "th")
    )


def label_line_ends(ax: Any, lines: Sequence[Any], labels: Sequence[str], beyond: float) -> None:
    """Write a label so far `beyond` the right end of each line, and spread out any that overlap."""
    if not (drawn := np.isfinite([line.get_ydata() for line in lines]).all(axis=0)).any():
        return
    x, y = np.array([line.get_xydata()[drawn][-1] for line in lines]).T
    x = x + beyond
    points, corners = _in_points(ax, x, y)
    order, steps = np.argsort(points[:, 1], kind="stable"), _LINE * np.arange(len(lines))
    # Heights that are a line apart are increasing once those steps are taken off.
    heights = isotonic_regression(points[order, 1] - steps).x
    heights = np.clip(heights, corners[0, 1] + _GAP, corners[1, 1] - _GAP - steps[-1]) + steps
    room = 2 * _GAP + 5.5 * max(map(len, labels))
    left, right = corners[:, 0]
    edge = left + (points[:, 0].max() - left) * (right - left) / (right - left - room)
    edge = ax.transData.inverted().transform([max(edge, right) * ax.figure.dpi / 72, 0])[0]
    ax.set_xlim(right=edge)
    for k, height in zip(order, heights, strict=True):
        style = {"color": lines[k].get_color(), "va": "center", "fontsize": "small"}
        offset = _GAP - 1, height - points[k, 1]
        ax.annotate(
            labels[k], (x[k], y[k]), offset, textcoords="offset points", **style
        ).set_in_layout(False)
