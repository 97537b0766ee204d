"""A COMTRADE configuration: its start time, and its channels as typed columns."""

import io
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from comtrade import Cfg

from pmucal_gpu.common.errors import InputError
from pmucal_gpu.io.formats.table import MOST_COLUMNS, Column
from pmucal_gpu.io.names import (
    STATUS,
    TIME_QUALITY,
    Signal,
    channel_signal,
    shared_start,
    signal_of,
    unit_of,
    words,
)
from pmucal_gpu.io.notes import Notes
from pmucal_gpu.io.status import flag_named
from pmucal_gpu.io.timing.dates import ORDER_WORDS, Calendar
from pmucal_gpu.options.source import DateOrder

FILE_TYPES = ("ASCII", "BINARY", "BINARY32", "FLOAT32")
_PARTS = {"m": "mag", "a": "ang", "r": "re", "i": "im"}
_SEQUENCES = {"+": "p", "-": "n"}
_QUANTITIES = {"V": "v", "kV": "v", "A": "i", "kA": "i"}
# The schema's names for the bits of the status word, lowest first.
_BIT_NAMES = "TRG1 TRG2 TRG3 TRG4 UNLK1 UNLK2 SEC1 SEC2 SEC3 SEC4 CFGCH PMUTR SORT SYNC PMUERR DTVLD"
_STATUS_BIT = r"[\W_]*(?<![a-z])stat(?:us)?(?:[\W_]*b(?:it)?(?=[\W_]*\d))?"
_TIME = re.compile(r"(\d\d?)[:.](\d\d?)(?:[:.](\d\d?)(?:([.,:]?)(\d+))?)?[.,]? ?([ap]m|z)?", re.IGNORECASE)


@dataclass(frozen=True)
class Configuration:
    cfg: Cfg
    # From 1970 on the record's own clock, or None where it gives no date.
    start_ns: int | None
    tick_s: float


@dataclass(frozen=True)
class DigitalColumn:
    column: Column
    # The place in the column's number of each digital channel that goes into it.
    bits: dict[int, int]


def read_configuration(path: Path, text: str, order: DateOrder | None, notes: Notes) -> Configuration:
    """The package takes a date that it cannot parse for the year 1, so the start is read here."""
    lines = text.strip().splitlines()
    counts = re.findall(r"\d+", lines[1]) if len(lines) > 1 else []
    if any(len(count) > 9 or int(count) > MOST_COLUMNS for count in counts):
        raise InputError(f"{path}: declares more than {MOST_COLUMNS:,} channels, which is the limit.")
    # The start and the trigger stand just before the file type.
    at = next((at - 2 for at, line in enumerate(lines) if at > 5 and line.strip().upper() in FILE_TYPES), 0)
    if not at:
        raise InputError(f"{path}: is not a COMTRADE configuration: no line gives a file type such as ASCII.")
    # A station's name may hold commas.
    *names, last = lines[0].split(",")
    revision = [last] if len(names) > 1 and re.fullmatch(r"\s*(\d{4})?\s*", last) else []
    *station, device = names if revision else [*names, last]
    mended = [",".join([" ".join(station), device, *revision]), *lines[1:at], "", "", *lines[at + 2 :]]
    cfg, stream = Cfg(ignore_warnings=True), io.StringIO("\n".join(mended) + "\n")
    try:
        cfg.read(stream)
        wrong = None if cfg.ft.upper() in FILE_TYPES and cfg.sample_rates else 2
    except (ValueError, TypeError, IndexError, OverflowError):
        wrong = min(stream.getvalue().count("\n", 0, stream.tell()), len(lines))
    if wrong:
        raise InputError(
            f"{path}, line {wrong}: {lines[wrong - 1][:80]!r} is not what a COMTRADE configuration holds "
            "there. Check the counts of channels, and that no channel's name has a comma."
        )
    start_ns, digits = _start(f"{path}, line {at + 1}", lines[at], order, cfg.rev_year == "1991", notes)
    return Configuration(cfg, start_ns, (1e-9 if digits > 6 else 1e-6) * (cfg.timemult or 1))


def _start(
    place: str, line: str, stated: DateOrder | None, month_first: bool, notes: Notes
) -> tuple[int | None, int]:
    """The start, and how many decimals its seconds have."""
    date, time = (part.strip() for part in line.partition(",")[::2])
    if not time and (joined := re.fullmatch(r"(.*?)[T ]+(\d\d?:.*)", date)):
        date, time = joined.groups()
    clock = _TIME.fullmatch(time)
    # .NET writes a missing date as the year 0001.
    if not date.strip("0/.- ") or "0001" in re.findall(r"\d+", date):
        notes.add("time_format", "The record gives no date, so its time counts from its start.", "warning")
        return None, len(clock[5] or "") if clock else 0
    usual: DateOrder = stated or ("mdy" if month_first and "." not in date else "dmy")
    for order in [usual] if stated else [usual, "mdy", "dmy"]:
        hour = Calendar(order, None).hour_start(f"{date} {clock[1]}", clock[6] or "") if clock else None
        if clock and hour and hour[1] and int(clock[2]) < 60 and int(clock[3] or 0) <= 60:
            decimals = clock[5] or ""
            if order != usual:
                notes.add("date_order", f"The date {date} was read {ORDER_WORDS[order]}, as it must be.")
            if decimals and not clock[4]:
                seconds = f"{clock[3]}.{decimals}"
                notes.add(
                    "time_format", f"The start {time} has no decimal point, and was read as {seconds} s."
                )
            whole = int(clock[2]) * 60 + int(clock[3] or 0)
            return hour[0] + whole * 10**9 + int(decimals[:9].ljust(9, "0")), len(decimals)
    raise InputError(f"{place}: {line[:80]!r} is not a start such as 31/01/2024,10:20:00.000000.")


def analog_columns(path: Path, cfg: Cfg) -> list[Column]:
    """One for each channel. The schema puts a phasor's second part right after its first."""
    channels = cfg.analog_channels
    # Where stations' channels have the same names, the circuit field tells them apart.
    repeated = max(Counter((channel.name, channel.ph) for channel in channels).values(), default=0) > 1
    columns = []
    phasor = None
    for channel in channels:
        part = _PARTS.get(channel.ph[-1].lower()) if len(channel.ph) == 2 else None
        if part in ("mag", "re"):
            phasor = _phasor(channel, part, channel.ccbm if repeated else "", cfg.station_name)
        signal = replace(phasor, part=part, unit=unit_of(channel.uu)) if part and phasor else None
        columns.append(Column(channel.name, (channel.uu,), signal=signal))
    if not any(
        c.signal or (unit_of(c.notes[0]) in ("deg", "rad") and signal_of(c.name).part) for c in columns
    ):
        raise InputError(
            f"{path}: holds no phasors: no channel's phase field is a letter followed by m and a, or r and "
            "i. A record of waveforms cannot be calibrated."
        )
    return columns


def _phasor(channel: Any, part: str, circuit: str, recorder: str) -> Signal | None:
    tagged = signal_of(channel.name)
    name = re.sub(r"(?i)[\W_]*(?<![a-z])(PM\d+|mag(nitude)?|re(al)?|m)$", "", channel.name)
    quantity = _QUANTITIES.get(unit_of(channel.uu)) or tagged.quantity or signal_of(f"{name} mag").quantity
    if not quantity:
        return None
    letter = _SEQUENCES.get(channel.ph[0], channel.ph[0].lower())
    station = tagged.station or (name.partition(":")[0] if name.count(":") == 1 else circuit)
    phase = letter if letter in "abcrystpnz0123" else ""
    signal = channel_signal(station, "" if tagged.station else name, quantity, part, "", phase)
    return signal if signal.stem else replace(signal, stem=recorder)


def digital_columns(channels: Sequence[Any]) -> list[DigitalColumn]:
    """Each station's status word, the record's time quality, and other channels that are named as flags."""
    # The last word of a name is the bit's, and the rest is the station's.
    stations = [re.sub(r"[\W_]*[^\W_]*\W*$", "", channel.name[:200]) for channel in channels]
    by_schema = any(words(channel.name)[-1:] == ("dtvld",) for channel in channels)
    numbers = [_bit_number(channel.name) for channel in channels]
    # Some writers count the bits from 1.
    if 16 in numbers and 0 not in numbers:
        numbers = [None if number is None else number - 1 for number in numbers]
    found: list[DigitalColumn] = []
    status_words: list[dict[int, int]] = []
    time_code: dict[int, int] = {}
    for at, channel in enumerate(channels):
        if code := re.fullmatch(r"TQ_CNT([0-3])", channel.name.upper()):
            time_code[at] = int(code[1])
        elif (place := _status_bit(channel.ph, channel.name, by_schema, numbers[at])) is not None:
            if not status_words or place in status_words[-1].values():
                status_words.append({})
            status_words[-1][at] = place
        elif flag_named(0, channel.name, anywhere=True):
            found.append(DigitalColumn(Column(channel.name), {at: 0}))
    for bits in status_words:
        station = re.sub(rf"(?i){_STATUS_BIT}$", "", shared_start([stations[at] for at in bits]))
        column = Column(f"{station} status".strip(), signal=Signal("", STATUS, station=station))
        found.append(DigitalColumn(column, bits))
    if time_code:
        found.append(DigitalColumn(Column("time quality", signal=Signal("", TIME_QUALITY)), time_code))
    return found


def _bit_number(name: str) -> int | None:
    """As in STAT[13], Status Bit 13, STAT_D or a historian's tag ABBS13."""
    numbered = re.search(
        rf"(?i)(?:{_STATUS_BIT}|:[a-z]{{3}}s)(?:[\W_]*(0?\d|1[0-6])|[\W_]([a-f]))\W*$", name[:200]
    )
    return (int(numbered[1]) if numbered[1] else int(numbered[2], 16)) if numbered else None


def _status_bit(phase: str, name: str, by_schema: bool, number: int | None) -> int | None:
    if re.fullmatch(r"S[0-9A-F]", phase.upper()):
        return int(phase[1], 16)
    if number is not None:
        return number
    names, last = _BIT_NAMES.lower().split(), "".join(words(name)[-1:])
    return names.index(last) if by_schema and last in names else None
