"""SVG charts. All text is escaped here."""

import base64
import colorsys
import io
import math
from collections.abc import Iterable, Sequence
from html import escape

import numpy as np
from PIL import Image

from mskm_dask._types import Array

BLUE, ORANGE, _GREY = "#2a6fb0", "#d9720b", "#8a8f98"
_LEFT, _RIGHT, _TOP, _BOTTOM = 90, 16, 24, 42


def palette(count: int) -> Array:
    """RGB colours, with neighbours in number far apart in hue."""
    colours = [colorsys.hls_to_rgb((0.58 + i * 0.618034) % 1, (0.45, 0.62, 0.34)[i % 3], 0.65) for i in range(count)]
    return np.asarray(255 * np.array(colours), np.uint8)


def css(colour: Array) -> str:
    return "#" + bytes(colour).hex()


def number(value: float, digits: int = 4) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e8 else f"{value:.{digits}g}"


def text(x: float, y: float, content: object, anchor: str = "middle", turn: int = 0) -> str:
    whole = str(content)
    short = whole if len(whole) <= 28 or anchor == "middle" else f"{whole[:17]}…{whole[-10:]}"
    title = f"<title>{escape(whole)}</title>" if short != whole else ""
    place = f"translate({x:.1f} {y:.1f}) rotate({turn})"
    return f'<text transform="{place}" text-anchor="{anchor}">{escape(short)}{title}</text>'


def svg(width: float, height: float, parts: Iterable[str]) -> str:
    style = 'font-family="sans-serif" font-size="12" fill="#333"'
    size = f'viewBox="0 0 {width:.0f} {height:.0f}" width="{width:.0f}"'
    return f'<svg xmlns="http://www.w3.org/2000/svg" role="img" {size} {style}>{"".join(parts)}</svg>'


def bitmap(pixels: Array, x: float, y: float, width: float, height: float) -> str:
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, "png", compress_level=3)
    data = base64.b64encode(buffer.getvalue()).decode()
    place = f'x="{x}" y="{y}" width="{width:.1f}" height="{height:.1f}" preserveAspectRatio="none"'
    return f'<image {place} style="image-rendering:pixelated" href="data:image/png;base64,{data}"/>'


def ticks(low: float, high: float, *, whole: bool = False) -> list[float]:
    rough = (high - low) / 6 or 1
    unit = 10.0 ** math.floor(math.log10(rough))
    step = max(next(unit * m for m in (1, 2, 5, 10) if unit * m >= rough), whole)
    return [i * step for i in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _range(values: Sequence[float] | Array) -> tuple[float, float]:
    finite = np.asarray(values, float)[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 1.0)
    margin = 0.04 * (high - low) if high - low > 1e-9 * abs(high) else 0.05 * abs(high) or 1
    return low - margin, high + margin


class Chart:
    """Axes that span the given values, and marks on them."""

    def __init__(
        self,
        xs: Sequence[float] | Array,
        ys: Sequence[float] | Array,
        titles: tuple[str, str],
        size: tuple[int, int] = (460, 280),
        *,
        whole_x: bool = True,
    ) -> None:
        self.width, self.height = size
        self._xs, self._ys, floor = _range(xs), _range(ys), size[1] - _BOTTOM
        self.parts = [
            text((_LEFT + self.width) / 2, self.height - 6, titles[0]),
            text(12, floor / 2, titles[1], turn=-90),
        ]
        for value in ticks(*self._xs, whole=whole_x):
            self.parts.append(text(self.x(value), floor + 16, number(value)))
        for value in ticks(*self._ys):
            self.parts.append(f'<path d="M{_LEFT} {self.y(value):.1f}H{self.width - _RIGHT}" stroke="#e4e6ea"/>')
            self.parts.append(text(_LEFT - 6, self.y(value) + 4, number(value), "end"))

    def x(self, value: float) -> float:
        return _LEFT + (value - self._xs[0]) / (self._xs[1] - self._xs[0]) * (self.width - _LEFT - _RIGHT)

    def y(self, value: float) -> float:
        return _TOP + (self._ys[1] - value) / (self._ys[1] - self._ys[0]) * (self.height - _TOP - _BOTTOM)

    def line(
        self, xs: Sequence[float] | Array, ys: Sequence[float] | Array, colour: str, *, dashed: bool = False
    ) -> None:
        pairs = [(x, y) for x, y in zip(xs, ys, strict=True) if math.isfinite(y)]
        path = " ".join(f"{self.x(x):.1f},{self.y(y):.1f}" for x, y in pairs)
        dashes = ' stroke-dasharray="5 3"' if dashed else ""
        self.parts.append(f'<polyline points="{path}" fill="none" stroke="{colour}" stroke-width="2"{dashes}/>')
        for x, y in pairs if len(pairs) <= 40 else ():
            self.dot(x, y, colour, 2.5)

    def dot(self, x: float, y: float, colour: str, radius: float, hint: str = "") -> None:
        rest = f'stroke="#111"><title>{escape(hint)}</title></circle>' if hint else "/>"
        self.parts.append(f'<circle cx="{self.x(x):.1f}" cy="{self.y(y):.1f}" r="{radius}" fill="{colour}" {rest}')

    def bar(self, x: float, y: float, colour: str, hint: str) -> None:
        width, height = self.x(0.84) - self.x(0), self.y(0) - self.y(y)
        box = f'x="{self.x(x - 0.42):.2f}" y="{self.y(y):.1f}" width="{width:.2f}" height="{height:.1f}"'
        self.parts.append(f'<rect {box} fill="{colour}"><title>{escape(hint)}</title></rect>')

    def marker(self, x: float, label: str, colour: str = _GREY, *, low: bool = False) -> None:
        self.parts.append(
            f'<path d="M{self.x(x):.1f} {_TOP - 14}V{self.height - _BOTTOM}" stroke="{colour}" stroke-dasharray="2 3"/>'
        )
        y, anchor = (self.height - _BOTTOM, "end") if low else (_TOP - 12, "start")
        self.parts.append(text(self.x(x) + 5, y, label, anchor, 90))

    def __str__(self) -> str:
        return svg(self.width, self.height, self.parts)
