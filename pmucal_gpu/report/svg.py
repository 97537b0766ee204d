"""Small charts as inline SVG, styled by the page. One takes a fraction of a millisecond to write."""

import base64
import math
import struct
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pmucal_gpu.common.arrays import Floats

Tick = tuple[float, str]

_TOP, _RIGHT = 8, 14


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    label: str = ""
    # Round numbers, unless given.
    ticks: Sequence[Tick] | None = None

    def marks(self) -> Sequence[Tick]:
        return _round_ticks(self.low, self.high) if self.ticks is None else self.ticks


def axis_over(values: ArrayLike, label: str = "", padding: float = 0.08) -> Axis:
    """An axis that holds every finite value."""
    array = np.asarray(values, dtype=float)
    finite = array[np.abs(array) < 1e150]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    if high - low <= 1e-9 * abs(high) + 1e-100:
        margin = max(0.01 * abs(high), 1e-6) if high else 1.0
    else:
        margin = padding * (high - low)
    return Axis(low - margin, high + margin, label)


class Chart:
    """Marks are given in the data's units, and clipped to the frame. `style` names a CSS class."""

    def __init__(
        self, title: str, x: Axis, y: Axis, size: tuple[int, int] = (330, 210), left: int = 52
    ) -> None:
        self._title, self._x, self._y, self._size, self._left = title, x, y, size, left
        self._width = size[0] - left - _RIGHT
        self._height = size[1] - _TOP - (40 if x.label else 24)
        self._marks: list[str] = []

    def line(self, x: Iterable[float], y: Iterable[float], style: str) -> None:
        self._marks.append(f'<polyline class="{style}" points="{self._points(x, y, "%.1f,%.1f ")}"/>')

    def dots(self, x: Iterable[float], y: Iterable[float], style: str) -> None:
        self._marks.append(f'<path class="dots {style}" d="{self._points(x, y, "M%.1f %.1fh0")}"/>')

    def cloud(self, x: Floats, y: Floats, style: str) -> None:
        """Hundreds of dots, to the nearest pixel."""
        places = np.array([self._across(x), self._down(y)]).T
        places = places[np.isfinite(places).all(axis=1)].round().astype(int)
        path = "M%d %dh0" * len(places) % tuple(places.ravel().tolist())
        self._marks.append(f'<path class="dots {style}" d="{path}"/>')

    def band(self, x: Floats, value: Floats, low: Floats, high: Floats, style: str) -> None:
        """A line within its interval."""
        # Whole tenths of a pixel are written several times faster than decimals.
        places = 10 * np.array([self._across(x), *self._down(np.array([value, low, high]))])
        whole = np.rint(places[:, np.isfinite(places).all(axis=0)].clip(-1e6, 1e6)).astype(int)
        across, line, below, above = whole.tolist()
        form = "%d,%%d " * len(across)
        forth, back = form % tuple(across), form % tuple(across[::-1])
        outline = forth % tuple(below) + back % tuple(above[::-1])
        self._marks.append(
            f'<g class="{style}" transform="scale(.1)"><polygon class="interval" points="{outline}"/>'
            f'<polyline class="trend" points="{forth % tuple(line)}"/></g>'
        )

    def box(self, x: tuple[float, float], y: tuple[float, float], style: str) -> None:
        corners = self._points([*x, *x[::-1]], [y[0], y[0], y[1], y[1]], "%.1f,%.1f ")
        self._marks.append(f'<polygon class="{style}" points="{corners}"/>')

    def upright(self, x: float, style: str) -> None:
        self.line([x, x], [self._y.low, self._y.high], style)

    def pin(self, x: float, y: float, text: str) -> None:
        across = min(max(self._across(x), 11), self._width - 11)
        down = min(max(self._down(y), 11), self._height - 11)
        self._marks.append(
            f'<g class="pin" transform="translate({across:.1f} {down:.1f})">'
            f'<circle r="10"/><text y="3.5">{escape(text)}</text></g>'
        )

    def image(self, colours: NDArray[np.uint8], palette: bytes) -> None:
        """Fill the frame. `colours[i, j]` is the palette's entry for the i-th x and the j-th y."""
        png = base64.b64encode(_png(colours.T[::-1], palette)).decode()
        self._marks.append(
            f'<image width="{self._width}" height="{self._height}" preserveAspectRatio="none" '
            f'href="data:image/png;base64,{png}"/>'
        )

    def __html__(self) -> str:
        """Jinja puts this in a page unescaped."""
        frame = f'width="{self._width}" height="{self._height}"'
        return (
            f'<svg class="chart" role="img" aria-label="{escape(self._title)}" '
            f'viewBox="{-self._left} {-_TOP} {self._size[0]} {self._size[1]}">{"".join(self._axes())}'
            f'<svg {frame}>{"".join(self._marks)}</svg><rect class="frame" {frame}/></svg>'
        )

    def _axes(self) -> Iterable[str]:
        width, height = self._width, self._height
        columns = [(f"{self._across(value):.1f}", text) for value, text in self._x.marks()]
        rows = [(f"{self._down(value):.1f}", text) for value, text in self._y.marks()]
        grid = [f"M{at} 0V{height}" for at, _ in columns] + [f"M0 {at}H{width}" for at, _ in rows]
        yield f'<path class="grid" d="{"".join(grid)}"/>'
        yield "".join(f'<text x="{at}" y="{height + 15}">{text}</text>' for at, text in columns)
        yield "".join(f'<text class="end" x="-6" y="{at}" dy="4">{escape(text)}</text>' for at, text in rows)
        yield f'<text x="{width / 2}" y="{height + 33}">{escape(self._x.label)}</text>'
        turned = f"translate({12 - self._left} {height / 2}) rotate(-90)"
        yield f'<text transform="{turned}">{escape(self._y.label)}</text>'

    def _across(self, x: Any) -> Any:
        return (x - self._x.low) * (self._width / (self._x.high - self._x.low))

    def _down(self, y: Any) -> Any:
        return (self._y.high - y) * (self._height / (self._y.high - self._y.low))

    def _points(self, x: Iterable[float], y: Iterable[float], form: str) -> str:
        places = ((self._across(float(a)), self._down(float(b))) for a, b in zip(x, y, strict=True))
        return "".join(form % place for place in places if math.isfinite(sum(place)))


def _round_ticks(low: float, high: float) -> list[Tick]:
    rough = (high - low) / 5.5
    power = 10.0 ** math.floor(math.log10(rough))
    step = power * next(factor for factor in (1, 2, 5, 10, 20) if factor * power >= rough)
    values = (step * count for count in range(math.ceil(low / step), math.floor(high / step) + 1))
    return [(value, f"{value:z.8g}".replace("-", "−")) for value in values]


def _png(pixels: NDArray[np.uint8], palette: bytes) -> bytes:
    height, width = pixels.shape
    # Each row starts with its filter, which is none.
    rows = np.zeros((height, width + 1), np.uint8)
    rows[:, 1:] = pixels
    chunks = (
        b"IHDR" + struct.pack(">IIBBBBB", width, height, 8, 3, 0, 0, 0),
        b"PLTE" + palette,
        b"IDAT" + zlib.compress(rows.tobytes(), 1),
        b"IEND",
    )
    framed = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)
