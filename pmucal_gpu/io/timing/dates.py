"""The date and hour of a stamp, in any common spelling. Minutes and seconds are left to `clock`."""

import re
import unicodedata
from contextlib import suppress
from datetime import date, timedelta
from pathlib import Path

from pmucal_gpu.options.source import DateOrder

HOUR_NS = 3600 * 10**9
DAY_NS = 24 * HOUR_NS
ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

# How the months start in the languages of Europe and the Americas, without accents.
_MONTHS = (
    "jan ene gen sty oca янв",
    "feb fev lut sub фев",
    "mar mrz mrt maa mae мар",
    "apr avr abr kwi nis апр",
    "may mai mag mei maj маи мая",
    "jun juin giu cze haz июн",
    "jul juil lug lip tem июл",
    "aug aou ago sie agu авг",
    "sep set wrz eyl сен",
    "oct okt ott out paz eki окт",
    "nov lis kas ноя",
    "dec dez dic des gru ara дек",
)
ZONE_HOURS = {
    **dict.fromkeys(("z", "utc", "gmt", "ut", "wet"), 0),
    **dict.fromkeys(("bst", "west", "cet", "mez"), 1),
    **dict.fromkeys(("cest", "mesz", "eet", "sast"), 2),
    "eest": 3,
    "msk": 3,
    "ist": 5.5,
    "jst": 9,
    "kst": 9,
    "aest": 10,
    "aedt": 11,
    "nzst": 12,
    "nzdt": 13,
    "adt": -3,
    "brt": -3,
    "ast": -4,
    "edt": -4,
    "est": -5,
    "cdt": -5,
    "cst": -6,
    "mdt": -6,
    "mst": -7,
    "pdt": -7,
    "pst": -8,
}
_OFFSET = r"(?:utc|gmt)? ?([+-])(\d\d?)(?::?(\d\d))?"
_SUFFIX = re.compile(rf" ?(?:([ap])\.? ?m\.?)? ?(?:{_OFFSET})? ?([a-z]{{1,4}}\b(?! \d\d?\b))?(?:\[.*\])?(.*)")
# A date and a time in a file's name, where colons cannot stand. IEEE C37.232 has six digits of date.
_NAMED_TIME = re.compile(
    r"(?<!\d)(?=(\d{8}|\d{6}(?=\D)|\d{4}[-_.]\d\d[-_.]\d\d|\d\d[-_.](?:\d\d|[a-z]{3})[-_.]\d{4})"
    r"(?:[-_., t]{0,3}(\d\d)[-_.:h]?(\d\d)(?:[-_.:m]?(\d\d)(?:[-_.,]?(\d{3}|\d{6}))?)?)?(?!\d))"
)


class WrongOrderError(Exception):
    """The dates read so far fit another order better than the one that was assumed."""

    def __init__(self, order: DateOrder) -> None:
        self.order = order


class Calendar:
    """Reads dates in one order, and keeps those that it has seen in case they tell against it."""

    def __init__(self, stated: DateOrder | None, assumed: DateOrder | None) -> None:
        self.stated, self.order = stated, stated or assumed
        self._seen: set[tuple[int, ...]] = set()
        self.example = ""

    def hour_start(self, head: str, suffix: str) -> tuple[int, bool, bool] | None:
        """Nanoseconds to the start of the hour, whether there is a date, and whether there is a zone."""
        before = re.fullmatch(r"(.*?)t?(?<!\d)([0-9]{1,4})", _plain(head))
        after = _SUFFIX.fullmatch(_plain(suffix))
        if not before or not after:
            return None
        half, sign, hours, minutes, zone, rest = after.groups()
        if zone and zone not in ZONE_HOURS:
            return None
        offset = offset_hours(sign, hours, minutes) if sign else ZONE_HOURS.get(zone, 0)
        hour = int(before[2]) % 12 + 12 * (half == "p") if half else int(before[2])
        start = round((hour - offset) * HOUR_NS)
        text = f"{before[1]} {rest}".strip()
        if days := re.fullmatch(r"(?:([0-9]{1,4}) days?,?)?", text):
            return start + int(days[1] or 0) * DAY_NS, False, True
        day = self._date(text, bool(half))
        if day is None or hour > 24:
            return None
        return start + (day - date(1970, 1, 1)).days * DAY_NS, True, bool(sign or zone)

    def check_order(self) -> None:
        if self._seen and self.order and not self.stated:
            best = min((self.order, "mdy", "dmy", "ymd"), key=self._strain)
            if self._strain(best) < self._strain(self.order):
                raise WrongOrderError(best)

    @property
    def guessed(self) -> bool:
        """Whether day first and month first give different dates, and nothing speaks for either."""
        differ = any(a != b for a, b, _ in self._seen)
        return differ and not self.stated and self._strain("dmy") == self._strain("mdy")

    def _strain(self, order: DateOrder) -> tuple[int, bool, int]:
        """A recording's days exist and lie close together. Year first is the last resort for two digits."""
        days = [day for numbers in self._seen if (day := _ordered(numbers, order))]
        recent = [day for day in days if day.year > 1980] or [date.min]
        return len(self._seen) - len(days), order == "ymd", (max(recent) - min(recent)).days

    def _date(self, text: str, twelve_hour: bool) -> date | None:
        digits = re.findall(r"[0-9]+", text)
        if re.fullmatch(r"[3-6][0-9]{4}([.,]0+)?", text):
            # A spreadsheet's day number.
            return date(1899, 12, 30) + timedelta(days=int(digits[0]))
        if len(digits) == 1 and len(digits[0]) == 8:
            digits = [digits[0][:4], digits[0][4:6], digits[0][6:]]
        # .NET writes a missing time as the year 0001.
        if any(len(number) > 4 or (len(number) == 4 and number < "1900") for number in digits):
            return None
        numbers = tuple(map(int, digits))
        months = [month for word in re.findall(r"[^\W\d_]+", text) if (month := _month(word))]
        if len(numbers) == 2 and months:
            year_first = len(digits[0]) == 4 or (self.stated == "ymd" and len(digits[1]) < 4)
            return _ordered((numbers[0], months[-1], numbers[1]), "ymd" if year_first else "dmy")
        if len(numbers) != 3:
            return None
        if len(digits[0]) == 4:
            return _ordered(numbers, "ymd")
        self.order = self.order or ("mdy" if "/" in text or twelve_hour else "dmy")
        if any(_ordered(numbers, order) for order in ("dmy", "mdy", "ymd")):
            self._seen.add(numbers)
            # Only with dots is the order the same in every country.
            self.example = self.example or ("" if text.count(".") == 2 else text.strip(" ,"))
        return _ordered(numbers, self.order)


def start_in_name(path: Path, order: DateOrder | None) -> int | None:
    """In nanoseconds from 1970. A time of day comes first, since a device's number may pass for the rest."""
    epoch = re.search(r"(?<!\d)(1\d{9})(\d{3})?(?!\d)", path.name)
    named = sorted(_NAMED_TIME.findall(path.name.lower()), key=lambda parts: not parts[1])
    for day, hour, minute, second, decimals in named:
        if (len(day) == 6 and not second) or (epoch and not hour):
            continue
        day = day.replace("_", "-") if len(day) > 6 else f"20{day}"
        start = Calendar(order, None).hour_start(f"{day} {hour or 0}", "")
        if start and start[1] and int(minute or 0) < 60 and int(second or 0) < 60:
            return start[0] + (int(minute or 0) * 60 + int(second or 0)) * 10**9 + int(decimals.ljust(9, "0"))
    return int(epoch[1]) * 10**9 + int(epoch[2] or 0) * 10**6 if epoch else None


def offset_hours(sign: str, hours: str, minutes: str | None) -> float:
    return (int(hours) + int(minutes or 0) / 60) * (-1 if sign == "-" else 1)


def stated_offset(zone: str) -> float | None:
    """The hours ahead of UTC of a zone such as +05:30, UTC-5 or PDT."""
    match = re.fullmatch(_OFFSET, _plain(zone))
    return offset_hours(*match.groups()) if match else ZONE_HOURS.get(_plain(zone))


def _ordered(numbers: tuple[int, ...], order: str) -> date | None:
    year, month, day = (numbers[order.index(part)] for part in "ymd")
    year += 0 if year >= 100 else 2000 if year < 70 else 1900
    with suppress(ValueError):
        # Beyond these years, nanoseconds overflow.
        return date(year, month, day) if 1900 <= year < 2200 else None
    return None


def _month(word: str) -> int:
    return next((at for at, starts in enumerate(_MONTHS, 1) if word.startswith(tuple(starts.split()))), 0)


def _plain(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text[:100].lower().replace("−", "-"))
    return " ".join(
        "".join(mark for mark in letters if not unicodedata.combining(mark)).strip("\"' \t\r").split()
    )
