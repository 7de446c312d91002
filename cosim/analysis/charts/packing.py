"""Packing the charts' rows into the page. series.js reads them back.

A value becomes an integer code, and each line is stored as the differences of its codes. Those are
small, so their four bytes are compressed apart: the upper ones are nearly all zero.

If the page would be too large, a chart is *thinned*: it holds the lowest and the highest value of
each so many rows, and so keeps every spike.
"""

import base64
import math
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from cosim.analysis.charts.content import Chart
from cosim.clock import format_duration, milliseconds
from cosim.trace.reader import Selection

MOST_BYTES = 4_000_000
"""Of all charts in one page, as text."""
MOST_VALUES = 10_000_000
"""Of all charts in one page. The browser holds them all, and scans them at each zoom."""
FEW_BINS = 500
"""A chart with no more than this is not thinned, however many charts there are."""
LEAST_EXPONENT = -46
"""Below that of the smallest float32."""
NAN_CODE = -(2**29)


class Packed:
    """A chart with its rows, of which `rows_in_bin` are taken together."""

    def __init__(self, chart: Chart) -> None:
        self.chart, self.rows_in_bin = chart, 1
        firsts = [block.time_s[:2] for line in chart.lines for block in islice(line.blocks(), 1)]
        times_s = max(firsts, key=len, default=np.array([chart.view.start_s]))
        self.start_s = float(times_s[0])
        self.step_s = milliseconds(np.ptp(times_s)) / 1000 or chart.view.step_s
        self.rows = math.ceil((chart.view.end_s - self.start_s) / self.step_s)

    @property
    def bins(self) -> int:
        return math.ceil(self.rows / self.rows_in_bin)

    @property
    def value_count(self) -> int:
        return len(self.chart.lines) * self.bins * (1 if self.rows_in_bin == 1 else 2)

    @property
    def byte_count(self) -> int:
        return sum(map(len, self._stored[0]))

    def thin(self) -> None:
        """A bin holds two values, so the first step must take more than two rows to save any."""
        self.rows_in_bin = max(5, 2 * self.rows_in_bin)
        vars(self).pop("_stored", None)

    def note(self) -> str:
        """What the reader must know of rows that are not there."""
        if self.rows_in_bin > 1:
            return (
                "Thinned to keep the page small: this chart holds the lowest and the highest value "
                f"of every {format_duration(self.rows_in_bin * self.step_s)}, so no spike is lost. "
                "For every row of a window, use cosim plot with --from and --to."
            )
        if self.step_s > self.chart.view.step_s:
            return f"The trace holds this series only every {format_duration(self.step_s)}."
        return ""

    def for_script(self) -> dict[str, Any]:
        chart, (planes, bins) = self.chart, self._stored
        return {
            "title": chart.title,
            "digits": chart.digits,
            "decades": chart.decades,
            "least_span": chart.least_span,
            "limits": [limit._asdict() for limit in chart.limits],
            "start_s": self.start_s,
            "step_s": self.step_s,
            "rows": self.rows,
            "rows_in_bin": self.rows_in_bin,
            "lines": [
                {key: getattr(line, key) for key in ("name", "color", "linestyle", "run", "weight")}
                | {"bins": count}
                for line, count in zip(chart.lines, bins, strict=True)
            ],
            "planes": planes,
        }

    @cached_property
    def _stored(self) -> tuple[list[str], list[int]]:
        """The four planes of bytes, lowest first, and how many bins each line has."""
        streams = [zlib.compressobj() for _ in range(4)]
        planes, bins = [bytearray() for _ in streams], []
        for line in self.chart.lines:
            count, last = 0, np.array(0)
            for values in _binned(line.blocks(), self.rows_in_bin):
                codes = decimal_codes(values, self.chart.digits)
                steps = np.diff(codes, axis=0, prepend=last).ravel()
                count, last = count + len(codes), codes[-1:]
                # 0, -1, 1, -2 become 0, 1, 2, 3, so that a small step down is small too.
                unsigned = np.where(steps < 0, -2 * steps - 1, 2 * steps).astype("<u4")
                for byte, (stream, plane) in enumerate(zip(streams, planes, strict=True)):
                    plane += stream.compress(unsigned.view(np.uint8)[byte::4].tobytes())
            bins.append(count)
        whole = (plane + stream.flush() for stream, plane in zip(streams, planes, strict=True))
        return [base64.b64encode(plane).decode() for plane in whole], bins


def thin_to_fit(charts: Sequence[Packed]) -> None:
    """Thin the largest chart again and again, until all fit. Counting needs no row to be read."""
    _thin_until(charts, lambda chart: chart.value_count, MOST_VALUES)
    _thin_until(charts, lambda chart: chart.byte_count, MOST_BYTES)


def _thin_until(charts: Sequence[Packed], size: Callable[[Packed], int], most: int) -> None:
    while sum(map(size, charts)) > most:
        long = [own for own in charts if own.bins > FEW_BINS]
        if not long:
            return
        max(long, key=lambda own: size(own) / own.chart.importance).thin()


def decimal_codes(values: np.ndarray, digits: int) -> np.ndarray:
    """Round to significant digits, and number the results in order: 0 is 0, and the sign is kept.

    With three digits, 9.98, 9.99, 10.0 and 10.1 have consecutive codes.
    """
    is_number = np.isfinite(values)
    size = np.where(is_number & (values != 0), abs(values), 1).astype(float)
    exponent, least = np.floor(np.log10(size)), 10 ** (digits - 1)
    mantissa = np.round(size / 10**exponent * least)
    codes = (exponent - LEAST_EXPONENT) * 9 * least + mantissa - least
    return np.where(is_number, np.sign(values) * codes, NAN_CODE).astype(np.int64)


def _binned(blocks: Iterable[Selection], rows_in_bin: int) -> Iterator[np.ndarray]:
    """[bin, lowest and highest], or [row, 1] if a bin is one row. The last bin may be short."""
    if rows_in_bin == 1:
        yield from (block.values.reshape(-1, 1) for block in blocks)
        return
    left = np.empty(0)
    for block in blocks:
        rows = np.concatenate([left, block.values])
        whole, left = np.split(rows, [len(rows) - len(rows) % rows_in_bin])
        if len(whole):
            yield _extremes(whole.reshape(-1, rows_in_bin))
    if len(left):
        yield _extremes(left[None])


def _extremes(bins: np.ndarray) -> np.ndarray:
    bins = np.where(np.isfinite(bins), bins, np.nan)
    return np.column_stack([np.fmin.reduce(bins, axis=1), np.fmax.reduce(bins, axis=1)])
