"""The report's small pictures, as SVG.

Matplotlib is optional, and would take over a minute for a wide run's hundred panels.
"""

from __future__ import annotations

from collections.abc import Sequence
from html import escape

import numpy as np

from quiesce.device import Device
from quiesce.errors import printable
from quiesce.layouts.drawing import positions
from quiesce.planning.data import Curve, Floats

_WIDTH, _HEIGHT = 320, 200
_LEFT, _RIGHT, _TOP, _BOTTOM = 54, 12, 8, 36
_STEP = 30  # between coupled qubits


def text(value: object) -> str:
    return escape(printable(value))


class _Axes:
    def __init__(self, xs: Sequence[Floats], ys: Sequence[Floats], label: str) -> None:
        self.ranges = [
            _padded(np.concatenate([np.ravel(each) for each in own])) for own in (xs, ys)
        ]
        right, floor = _WIDTH - _RIGHT, _HEIGHT - _BOTTOM
        self.parts = [
            f'<text x="{(_LEFT + right) / 2}" y="{_HEIGHT - 4}" class="mid">{text(label)}</text>'
        ]
        for tick in _ticks(*self.ranges[0]):
            self.parts.append(
                f'<text x="{self.x(tick):.0f}" y="{floor + 14}" class="mid">{tick:.6g}</text>'
            )
        for tick in _ticks(*self.ranges[1]):
            y = f"{self.y(tick):.0f}"
            self.parts.append(f'<path d="M{_LEFT} {y}H{right}" class="grid"/>')
            self.parts.append(f'<text x="{_LEFT - 5}" y="{y}" dy="4" class="end">{tick:.6g}</text>')

    def x(self, values: Floats | float) -> Floats:
        return np.interp(np.asarray(values), self.ranges[0], (_LEFT, _WIDTH - _RIGHT))

    def y(self, values: Floats | float) -> Floats:
        return np.interp(np.asarray(values), self.ranges[1], (_HEIGHT - _BOTTOM, _TOP))

    def line(self, xs: Floats, ys: Floats, style: str) -> None:
        points = " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(self.x(xs), self.y(ys), strict=True))
        self.parts.append(f'<polyline points="{points}" class="{style}"/>')

    def bars(self, xs: Floats, ys: Floats, errors: Floats | float, style: str) -> None:
        """Draw error bars. They have round caps, so one of no length is a dot."""
        ends = zip(self.x(xs), self.y(ys - errors), self.y(ys + errors), strict=True)
        path = "".join(f"M{x:.1f} {low:.1f}V{high:.1f}" for x, low, high in ends)
        self.parts.append(f'<path d="{path}" class="{style}"/>')

    def values(self, xs: Floats, values: Floats, stds: Floats, biases: Floats) -> None:
        self.bars(xs, values, _whole(stds, biases), "wide")
        self.bars(xs, values, stds, "value")
        self.bars(xs, values, 0.0, "value dot")

    def figure(self, title: str) -> str:
        drawing = f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img">{"".join(self.parts)}</svg>'
        return f"<figure><figcaption>{text(title)}</figcaption>{drawing}</figure>"


def _whole(stds: Floats, biases: Floats) -> Floats:
    return np.hypot(stds, np.nan_to_num(biases))


def _padded(values: Floats) -> tuple[float, float]:
    finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    margin = 0.06 * (np.ptp(finite) or abs(finite[0]) or 1)
    return finite.min() - margin, finite.max() + margin


def _ticks(low: float, high: float) -> Floats:
    power = 10 ** np.floor(np.log10((high - low) / 5))
    step = next(k * power for k in (1, 2, 5, 10) if (high - low) / (k * power) <= 5)
    return np.arange(np.ceil(low / step), high / step) * step + 0.0


def values(
    title: str, label: str, xs: Floats, evs: Floats, stds: Floats, biases: Floats, raw: Floats
) -> str:
    """Mitigated and raw values, against a parameter or a position."""
    reach = _whole(stds, biases)
    axes = _Axes([xs], [evs - reach, evs + reach, raw], label)
    axes.bars(xs, raw, 0.0, "raw dot")
    axes.values(xs, evs, stds, biases)
    return axes.figure(title)


def fit(title: str, curve: Curve, constant: float, value: Floats, std: Floats, bias: Floats) -> str:
    """The measured points, the fitted curve and, at zero, the value with its error bars.

    `value`, `std` and `bias` hold one number each. `constant` is what the curve leaves out.
    """
    ys, line, reach = curve.y + constant, curve.line_y + constant, _whole(std, bias)
    shown = [ys - curve.errors, ys + curve.errors, value - reach, value + reach]
    axes = _Axes([curve.x, np.zeros(1)], shown, curve.x_label)
    axes.line(curve.line_x, line, "curve")
    axes.bars(curve.x, ys, curve.errors, "raw")
    axes.bars(curve.x, ys, 0.0, "raw dot")
    axes.values(np.zeros(1), value, std, bias)
    return axes.figure(title)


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
