"""The report's small pictures, as SVG.

Matplotlib is optional, and would take over a minute for a wide run's hundred panels.
"""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from math import ceil

import numpy as np

from quiesce.device import Device
from quiesce.errors import printable
from quiesce.layouts.drawing import positions
from quiesce.planning.data import Curve, Floats
from quiesce.results.series import Series

_SMALL, _MEDIUM, _LARGE = (320, 200), (420, 240), (760, 340)  # width and height
_MOST_POINTS = 400
_LEFT, _RIGHT, _TOP, _BOTTOM = 54, 12, 8, 36
_STEP = 30  # between coupled qubits


def text(value: object) -> str:
    return escape(printable(value))


class _Axes:
    def __init__(
        self, xs: Sequence[Floats], ys: Sequence[Floats], label: str, size: tuple[int, int]
    ) -> None:
        across, up = (np.concatenate([np.ravel(each) for each in own]) for own in (xs, ys))
        self.ranges, self.size = [_padded(across), _padded(up)], size
        width, height = size
        self.right, self.floor = width - _RIGHT, height - _BOTTOM
        middle = (_LEFT + self.right) / 2
        self.parts = [f'<text x="{middle}" y="{height - 4}" class="mid">{text(label)}</text>']
        ticks = _ticks(*self.ranges[0], width // 60)
        if not (across % 1).any():  # there is no pub or step 0.5
            ticks = ticks[abs(ticks - ticks.round()) < 1e-9]
        for tick in ticks:
            self.parts.append(
                f'<text x="{self.x(tick):.0f}" y="{self.floor + 14}" class="mid">{tick:.6g}</text>'
            )
        for tick in _ticks(*self.ranges[1], height // 40):
            y = f"{self.y(tick):.0f}"
            self.parts.append(f'<path d="M{_LEFT} {y}H{self.right}" class="grid"/>')
            self.parts.append(f'<text x="{_LEFT - 5}" y="{y}" dy="4" class="end">{tick:.6g}</text>')

    def x(self, values: Floats | float) -> Floats:
        return np.interp(np.asarray(values), self.ranges[0], (_LEFT, self.right))

    def y(self, values: Floats | float) -> Floats:
        return np.interp(np.asarray(values), self.ranges[1], (self.floor, _TOP))

    def band(self, xs: Floats, ys: Floats, reach: Floats, style: str) -> None:
        outline = np.r_[xs, xs[::-1]], np.r_[ys + reach, (ys - reach)[::-1]]
        self.line(*outline, f"band {style}")
        self.line(xs, ys, style)

    def line(self, xs: Floats, ys: Floats, style: str) -> None:
        points = " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(self.x(xs), self.y(ys), strict=True))
        self.parts.append(f'<polyline points="{points}" class="{style}"/>')

    def bars(self, xs: Floats, ys: Floats, errors: Floats | float, style: str) -> None:
        """Draw error bars. They have round caps, so one of no length is a dot."""
        ends = zip(self.x(xs), self.y(ys - errors), self.y(ys + errors), strict=True)
        path = "".join(f"M{x:.1f} {low:.1f}V{high:.1f}" for x, low, high in ends)
        self.parts.append(f'<path d="{path}" class="{style}"/>')

    def points(self, xs: Floats, ys: Floats, errors: Floats, style: str) -> None:
        self.bars(xs, ys, errors, style)
        self.bars(xs, ys, 0.0, f"{style} dot")

    def figure(self, title: str) -> str:
        box = "0 0 {} {}".format(*self.size)
        drawing = f'<svg viewBox="{box}" role="img">{"".join(self.parts)}</svg>'
        return f"<figure><figcaption>{text(title)}</figcaption>{drawing}</figure>"


def _padded(values: Floats) -> tuple[float, float]:
    finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    margin = 0.06 * (np.ptp(finite) or abs(finite[0]) or 1)
    return finite.min() - margin, finite.max() + margin


def _ticks(low: float, high: float, most: int) -> Floats:
    power = 10 ** np.floor(np.log10((high - low) / most))
    step = next(k * power for k in (1, 2, 5, 10) if (high - low) / (k * power) <= most)
    return np.arange(np.ceil(low / step), high / step) * step + 0.0


def series(curve: Series, *, large: bool) -> str:
    """Raw and mitigated values with their bands, or with wide bars if they are not `joined`."""
    shown = slice(None, None, ceil(len(curve.xs) / _MOST_POINTS))
    xs, evs, stds, reach = (own[shown] for own in (curve.xs, curve.evs, curve.stds, curve.reach))
    raw, raw_stds = curve.raw_evs[shown], curve.raw_stds[shown]
    extent = [evs - reach, evs + reach, raw - raw_stds, raw + raw_stds]
    axes = _Axes([xs], extent, curve.x_label, _LARGE if large else _MEDIUM)
    if curve.joined:
        axes.band(xs, raw, raw_stds, "raw")
        axes.band(xs, evs, reach, "value")
    else:
        axes.bars(xs, evs, reach, "wide")
    axes.points(xs, raw, raw_stds, "raw")
    axes.points(xs, evs, stds, "value")
    return axes.figure(curve.title)


def fit(curve: Curve, constant: float, point: Series) -> str:
    """The measured points, the fitted curve and, at zero, the one `point` with its error bars.

    `constant` is what the curve leaves out.
    """
    ys, value = curve.y + constant, point.evs
    extent = [ys - curve.errors, ys + curve.errors, value - point.reach, value + point.reach]
    axes = _Axes([curve.x, point.xs], extent, curve.x_label, _SMALL)
    axes.line(curve.line_x, curve.line_y + constant, "curve")
    axes.points(curve.x, ys, curve.errors, "raw")
    axes.bars(point.xs, value, point.reach, "wide")
    axes.points(point.xs, value, point.stds, "value")
    return axes.figure(point.title)


def chip(device: Device, layouts: Sequence[Sequence[int]]) -> str:
    """A map of the device. The first layout is filled in, and other used qubits are ringed."""
    once = device.arcs[:, 0] < device.arcs[:, 1]
    points = (
        positions(device.num_qubits, device.arcs[once])
        if once.any()
        else np.arange(device.num_qubits)[:, None] * [1.0, 0]
    )
    points = _STEP * (points - points.min(axis=0) + 0.5)
    parts, used = [], {qubit for layout in layouts for qubit in layout}
    for (a, b), error in zip(device.arcs[once].tolist(), device.coupler_errors[once], strict=True):
        style = "used" if {a, b} <= set(layouts[0]) else "coupler"
        if error >= 1:
            style = "dead"
        path = "M{:.0f} {:.0f}L{:.0f} {:.0f}".format(*points[a], *points[b])
        parts.append(
            f'<path d="{path}" class="{style}"><title>{a}–{b}: error {error:.2g}</title></path>'
        )
    for qubit, (x, y) in enumerate(points):
        style = "other" if qubit in used else "idle"
        if qubit in layouts[0]:
            style = "first"
        parts.append(f'<g class="{style}"><circle cx="{x:.0f}" cy="{y:.0f}" r="10"/>')
        parts.append(f'<text x="{x:.0f}" y="{y:.0f}" dy="3" class="mid">{qubit}</text></g>')
    width, height = points.max(axis=0) + _STEP / 2
    box = f'viewBox="0 0 {width:.0f} {height:.0f}" style="max-width:{1.2 * width:.0f}px"'
    return f'<svg class="chip" {box} role="img">{"".join(parts)}</svg>'
