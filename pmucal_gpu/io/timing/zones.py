"""Local time brought to UTC, through the hour that the end of daylight saving repeats."""

from datetime import datetime, timedelta, timezone, tzinfo

import numpy as np

from pmucal_gpu.common.arrays import Integers
from pmucal_gpu.common.errors import InputError
from pmucal_gpu.io.timing.dates import HOUR_NS, stated_offset

_HALF_HOUR_NS = HOUR_NS // 2


class Zone:
    """Takes stamps in the order of the file, since only that tells a repeated hour's two passes apart."""

    def __init__(self, name: str) -> None:
        self._zone = _zone_named(name)
        self._last: int | None = None
        # The repeated hour that time has run back into.
        self._repeating = -1

    def to_utc(self, local_ns: Integers) -> Integers:
        if not len(local_ns):
            return local_ns
        periods, which = np.unique(local_ns // _HALF_HOUR_NS, return_inverse=True)
        first, second = (
            np.array([self._offset_ns(p, fold) for p in periods.tolist()])[which] for fold in (0, 1)
        )
        repeated = first > second
        if repeated.any():
            steps = np.diff(local_ns, prepend=local_ns[0] if self._last is None else self._last)
            day = local_ns // (24 * HOUR_NS)
            back = np.where(repeated & (steps < -HOUR_NS // 60), day, -1)
            repeating = np.maximum.accumulate(np.maximum(back, self._repeating))
            first = np.where(repeated & (repeating == day), second, first)
            self._repeating = int(repeating[-1])
        self._last = int(local_ns[-1])
        return local_ns - first

    def _offset_ns(self, period: int, fold: int) -> int:
        moment = datetime(1970, 1, 1) + timedelta(minutes=30 * period)
        return round((self._zone.utcoffset(moment.replace(fold=fold)) or timedelta()).total_seconds()) * 10**9


def _zone_named(name: str) -> tzinfo:
    hours = stated_offset(name)
    # These three are also the names of zones that keep daylight saving.
    if hours is not None and abs(hours) < 24 and name.upper() not in ("CET", "EET", "WET"):
        return timezone(timedelta(hours=hours))
    from zoneinfo import ZoneInfo, available_timezones

    for known in available_timezones():
        if known.lower() == name.lower().replace(" ", "_"):
            return ZoneInfo(known)
    raise InputError(
        f"--time-zone takes a name such as America/Chicago, or an offset such as +05:30; got {name!r}."
    )
