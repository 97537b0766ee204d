"""A shift as a `Change`: first its numbers, and then a sentence made from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from pmucal_gpu.changes.observation import LINE_MOVERS
from pmucal_gpu.changes.series import Series
from pmucal_gpu.changes.shifts import Shift, channel_of, quantity_of, side
from pmucal_gpu.common.findings import Finding
from pmucal_gpu.common.text import LINE_UNITS, counted, in_display_units, listed, moment
from pmucal_gpu.diagnosis.names import Names, kind_of, sentence
from pmucal_gpu.estimate.faults import channels_moved
from pmucal_gpu.model.accuracy import class_limits
from pmucal_gpu.model.channels import CHANNEL_BY_NAME, CHANNELS, CLOCK_ENDS, is_angle
from pmucal_gpu.result import DAY_S, Change

# Series capacitors take from a tenth to three quarters of a line's X.
_LEAST_COMPENSATION = math.log(1 / 0.9)
_FURTHEST_FORECAST_S = 3650 * DAY_S


@dataclass(frozen=True)
class Telling:
    """How to speak of a series' places and times."""

    names: Names
    dated: bool
    # Whether the series is of whole recordings, which go by their dates, and not of one recording's windows.
    nightly: bool

    def time(self, seconds: float) -> str:
        return f"{moment(seconds, self.dated):.10}" if self.nightly else moment(seconds, self.dated)

    @property
    def has_clock(self) -> bool:
        return self.dated or not self.nightly


def change_of(shift: Shift, series: Series, telling: Telling, time_s: float, window: int) -> Change:
    mover, quantity = shift.movers[0], quantity_of(shift.movers[0])
    channels = (
        (each,)
        if each in CLOCK_ENDS and not telling.nightly
        else channels_moved(each, series.unknowns.channels)
        for each in shift.movers
        if each not in LINE_MOVERS
    )
    change = Change(
        kind=shift.kind,
        quantity=quantity,
        channels=tuple(dict.fromkeys(name for names in channels for name in names)),
        window=window,
        size=side(mover) * (shift.size if is_angle(quantity) else math.expm1(shift.size)),
        time_s=time_s,
    )
    if shift.kind == "step":
        change = replace(change, earliest_s=float(series.end_s[shift.first - 1]) if telling.nightly else None)
    elif telling.has_clock:
        days = (float(series.middle_s[shift.last]) - shift.origin_s) / DAY_S
        change = replace(
            change, rate_per_day=change.size / days, leaves_class_s=_leaves_class_s(shift, series)
        )
    return replace(change, description=_described(change, shift, series, telling))


def hindsight_finding(located: Sequence[Shift], series: Series, telling: Telling, count: int) -> Finding:
    """What a verdict rests on once earlier recordings have been added to it."""
    earlier = counted(count, f"earlier {'recording' if telling.nightly else 'window'}")
    if not located:
        message = (
            f"R, X and B also draw on {earlier}. Errors that the instruments always had do not average out, "
            "and R remains that of this recording's weather."
        )
        return Finding("earlier_recordings", message, "note")
    by_phase = series.unknowns.channels != CHANNELS
    who = listed(telling.names.instruments((shift.movers[0] for shift in located), by_phase))
    message = (
        f"That it was {who} that moved, and not the other end's, rests on {earlier}: the two ends agreed "
        "before the change, and the line's X and B are taken to be what they were then."
    )
    return Finding("located_by_history", message, "note")


def _leaves_class_s(shift: Shift, series: Series) -> float | None:
    """At the drift's mean rate. A time that is past says that it has left."""
    mover = shift.movers[0]
    if mover in LINE_MOVERS or shift.last < len(series) - 1:
        return None
    limit = class_limits(series.settings.accuracy_class, series.settings.ct_class)[channel_of(mover).name]
    # Of a disagreement that sound instruments can have, half is taken to be this one's.
    began_at = side(mover) * shift.before * (0.5 if abs(shift.before) < 2 * limit else 1)
    share = max(limit - began_at * math.copysign(1, shift.size), 0) / abs(shift.size)
    after_s = share * (float(series.middle_s[-1]) - shift.origin_s)
    return shift.origin_s + after_s if limit and after_s < _FURTHEST_FORECAST_S else None


def _described(change: Change, shift: Shift, series: Series, telling: Telling) -> str:
    subject, way, choices = _who(shift, telling.names, series.unknowns.channels != CHANNELS)
    # A reading moves by the inverse of its correction.
    is_reading = not is_angle(change.quantity) and change.quantity not in LINE_MOVERS
    amount = _amount(change.quantity, math.expm1(-shift.size) if is_reading else change.size)
    when = _when(change, shift, series, telling)
    if change.kind == "step":
        return sentence(f"{subject} stepped{way} by {amount} {when}{choices or _cause(change, shift)}")
    is_over = shift.last < len(series) - 1
    moved = f"drifted{way} by {amount}, from" if is_over else f"has drifted{way} by {amount} since"
    told = sentence(f"{subject} {moved} {when}{choices}")
    return f"{told} {sentence(_outlook(change, series, telling, is_over))}" if change.rate_per_day else told


def _who(shift: Shift, names: Names, by_phase: bool) -> tuple[str, str, str]:
    """The subject and the way that it moved, or else what its rivals share and a clause that lists them."""
    first, *rivals = shift.movers
    ways = {mover: _way(mover, shift.size * side(first) * side(mover)) for mover in shift.movers}
    if not rivals:
        return _subject(first, by_phase, names), f" {ways[first]}", ""
    if len(kinds := {_subject(mover, by_phase) for mover in shift.movers}) == 1:
        each = (f"{way} at {names.place(channel_of(mover).end)}" for mover, way in ways.items())
        return kinds.pop(), "", f": {', or '.join(each)}"
    each = (f"{_subject(mover, by_phase, names)} {way}" for mover, way in ways.items())
    return "something", "", f": {', or '.join(each)}"


def _subject(mover: str, by_phase: bool, names: Names | None = None) -> str:
    if mover in LINE_MOVERS:
        return f"the line's {LINE_UNITS[mover][0]}"
    if mover in CLOCK_ENDS:
        return names.instrument(mover) if names else "a clock"
    instrument = names.instrument(mover, by_phase) if names else kind_of(mover, by_phase)
    return f"the angle of {instrument}" if is_angle(mover) else instrument


def _way(mover: str, size: float) -> str:
    if mover in LINE_MOVERS:
        return "up" if size > 0 else "down"
    if mover in CLOCK_ENDS:
        return "ahead" if size > 0 else "back"
    falls, rises = ("back", "ahead") if CHANNEL_BY_NAME[mover].is_angle else ("down", "up")
    return falls if size > 0 else rises


def _amount(quantity: str, size: float) -> str:
    number, unit = in_display_units(quantity, abs(size))
    return f"{number:.{1 if number >= 10 else 2 if number >= 0.095 else 3}f}{unit}"


def _when(change: Change, shift: Shift, series: Series, telling: Telling) -> str:
    if not telling.has_clock:
        ago = len(series) - 1 - shift.first
        return f"{counted(ago, 'recording')} before the latest" if ago else "in the latest recording"
    assert change.time_s is not None
    if change.kind == "drift":
        return f"about {telling.time(change.time_s)}"
    if not telling.nightly:
        return f"at {telling.time(change.time_s)}"
    before, after = (telling.time(each) for each in series.middle_s[shift.first - 1 : shift.first + 1])
    return f"on {after}" if before == after else f"between {before} and {after}"


def _cause(change: Change, shift: Shift) -> str:
    if change.quantity not in LINE_MOVERS:
        return ""
    if change.quantity == "b_us":
        return ", as when a shunt reactor or capacitor is switched: no instrument is to blame"
    if abs(shift.size) < _LEAST_COMPENSATION:
        return ", as after work on the line: no instrument is to blame"
    switched = "bypassed" if shift.size > 0 else "switched in"
    return f", as when a series capacitor is {switched}: no instrument is to blame"


def _outlook(change: Change, series: Series, telling: Telling, is_over: bool) -> str:
    assert change.rate_per_day
    hourly = series.end_s[-1] - series.start_s[0] < DAY_S
    period, in_a_day = ("an hour", 24) if hourly else ("a day", 1)
    rate = f"{_amount(change.quantity, change.rate_per_day / in_a_day)} {period}"
    if is_over or change.leaves_class_s is None:
        return f"that was {rate}, and it has stopped" if is_over else f"that is {rate}"
    settings = series.settings
    is_ct = not channel_of(change.channels[0]).is_voltage
    standard = f"class {settings.ct_class if is_ct and settings.ct_class else settings.accuracy_class}"
    verb = "probably left" if change.leaves_class_s < series.middle_s[-1] else "will leave"
    return f"at {rate}, it {verb} {standard} about {telling.time(change.leaves_class_s)}"
