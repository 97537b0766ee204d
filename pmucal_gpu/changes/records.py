"""An observation as the bytes that an archive keeps for years: 1.4 kB with three phases."""

import struct
from functools import cache
from typing import NamedTuple

import numpy as np

from pmucal_gpu.changes.observation import Observation, fits, observe, unknowns_of
from pmucal_gpu.common.arrays import Flags
from pmucal_gpu.model.channels import CHANNELS, LINE_PARAMETERS, PHASE_CHANNELS
from pmucal_gpu.result import Result

_FORMAT = 1
_HEADER = struct.Struct("<B???2f")
_CONDITIONS = struct.Struct("<2d7f")
_NUMBER = np.dtype("<f4")
# The misfit's triangle is kept as whole numbers, with a unit for each column.
_DIGITS = np.dtype("<i2")


class Reading(NamedTuple):
    """How a recording was read. The same frames, read another way, may give other biases and another line."""

    format: int
    by_phase: bool
    as_offset: bool
    chose_bias_model: bool
    smaller_reactor_mvar: float
    larger_reactor_mvar: float

    def compares_with(self, other: "Reading") -> bool:
        """Where the data chose the bias model both times, a change of model is the data's."""
        if self.chose_bias_model and other.chose_bias_model:
            return self._replace(as_offset=other.as_offset) == other
        return self._replace(chose_bias_model=other.chose_bias_model) == other


def night_record(result: Result) -> bytes:
    """Of a line's own result. Empty where it has no estimate, or its frames fit no steady line."""
    estimate, summary, line = result.estimate, result.details.summary, result.reference
    if not estimate or not result.span or not fits(result.findings):
        return b""
    evidence, likelihood = (summary.evidence, summary.likelihood) if summary else (None, None)
    seen = observe(estimate, evidence, likelihood, line, result.span)
    misfit = np.column_stack([seen.root, seen.pull])
    units = np.abs(misfit).max(axis=0) / np.iinfo(_DIGITS).max + 1e-30
    numbers = np.concatenate([units, seen.anchor, seen.shown, seen.shown_sd])
    if not (np.abs(numbers) < np.finfo(_NUMBER).max).all():
        return b""
    reading = Reading(
        _FORMAT,
        seen.unknowns.channels == PHASE_CHANNELS,
        estimate.bias_model == "offset",
        result.settings.bias_model == "auto",
        *sorted((line.reactor_s_mvar, line.reactor_r_mvar)),
    )
    conditions = (seen.start_s, seen.end_s, seen.load_a, *seen.noise, *seen.line.values())
    digits = np.rint(misfit / units)[_upper(len(misfit))].astype(_DIGITS)
    return b"".join(
        [
            _HEADER.pack(*reading),
            _CONDITIONS.pack(*conditions),
            numbers.astype(_NUMBER).tobytes(),
            digits.tobytes(),
        ]
    )


def comparable(records: list[bytes], tonight: bytes) -> list[bytes]:
    """Those that were read as tonight's was. A later release's, or one that is cut short, is left out."""
    whole = [record for record in records if len(record) == len(tonight)]
    headers = {record[: _HEADER.size] for record in whole}
    alike = {header for header in headers if _reading(header).compares_with(_reading(tonight))}
    return [record for record in whole if record[: _HEADER.size] in alike]


def observation_in(record: bytes) -> Observation:
    unknowns = unknowns_of(PHASE_CHANNELS if _reading(record).by_phase else CHANNELS)
    start_s, end_s, load_a, voltage, current, *line = _CONDITIONS.unpack_from(record, _HEADER.size)
    count, shown, offset = len(unknowns.names), len(unknowns.shown), _HEADER.size + _CONDITIONS.size
    numbers = np.frombuffer(record, _NUMBER, 2 * (count + shown) + 1, offset)
    units, anchor = numbers[: count + 1], numbers[count + 1 : -2 * shown].astype(float)
    values, sds = numbers[-2 * shown :].astype(float).reshape(2, shown)
    misfit = np.zeros((count, count + 1))
    misfit[_upper(count)] = np.frombuffer(record, _DIGITS, offset=offset + numbers.nbytes)
    misfit *= units
    return Observation(
        unknowns=unknowns,
        root=misfit[:, :-1],
        pull=misfit[:, -1],
        anchor=anchor,
        line=dict(zip(LINE_PARAMETERS, line, strict=True)),
        shown=values,
        shown_sd=sds,
        start_s=start_s,
        end_s=end_s,
        load_a=load_a,
        noise=(voltage, current),
    )


def _reading(record: bytes) -> Reading:
    return Reading(*_HEADER.unpack_from(record))


@cache
def _upper(size: int) -> Flags:
    return np.tri(size + 1, size, dtype=bool).T
