"""What the reader makes of a capture, as plain arrays."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from pmucal_gpu.io.captures import capture_kind
from pmucal_gpu.io.captures.table import CaptureTable
from pmucal_gpu.io.names import STATUS, TIME
from tests.captures.wire import START_S


@dataclass
class Decoded:
    time_ns: np.ndarray
    # A row for each frame.
    phasors: np.ndarray
    stations: list
    dropped: dict
    codes: set

    def numbers(self, rate=30):
        return np.rint((self.time_ns - START_S * 10**9) * rate / 1e9).astype(int).tolist()


def decode(path):
    """One item for each time column."""
    table = CaptureTable(path, capture_kind(path))
    signals = [column.signal for column in table.columns]
    times = [at for at, signal in enumerate(signals) if signal.quantity == TIME]
    found = []
    for first, stop in zip(times, [*times[1:], len(signals)], strict=True):
        columns = range(first, stop)
        blocks = list(table.blocks(columns, []))
        cells = {
            at: pl.concat([block.cells[at] for block in blocks]).to_physical().to_numpy() for at in columns
        }
        phasors = [
            cells[at] * np.exp(1j * cells[at + 1])
            if signals[at].part == "mag"
            else cells[at] + 1j * cells[at + 1]
            for at in columns
            if signals[at].part in ("mag", "re")
        ]
        words = [at for at in columns if signals[at].quantity == STATUS]
        found.append(
            Decoded(
                cells[first],
                np.column_stack(phasors),
                [signals[at].station for at in words],
                dict(table.notes.dropped),
                {finding.code for finding in table.notes.findings},
            )
        )
    return found


def decode_bytes(folder, data, name="capture"):
    (folder / name).write_bytes(data)
    return decode(folder / name)
