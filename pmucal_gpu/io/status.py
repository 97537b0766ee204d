"""What quality flags mean: the status word of IEEE C37.118, and columns such as `locked` and `error`."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import groupby

from pmucal_gpu.common.findings import Finding, Level
from pmucal_gpu.common.text import listed
from pmucal_gpu.io.cells import is_missing
from pmucal_gpu.io.names import SEPARATORS, split_words

BAD_DATA, NOT_IN_SYNC, MODIFIED = "status_bad_data", "status_not_in_sync", "status_modified"
TIME_ERROR = "status_time_error"
_BITS = {0xC000: BAD_DATA, 0x2000: NOT_IN_SYNC, 0x1000: "status_sorted_by_arrival", 0x0200: MODIFIED}
_TRIGGER, _NEW_CONFIGURATION, _TIME_CODE, _UNLOCKED, _TRIGGER_REASON = 0x0800, 0x0400, 0x01C0, 0x0030, 0x000F
# The worst codes that promise 10 µs, in the status word and in the time stamp. The next allows 2°.
_WORST_TIME_CODE, _WORST_STAMP_CODE = 3, 5
_OPC_GOOD = 192
# A few different numbers are codes. Many are a measurement.
_MOST_CODES = 8

# Each word's kind of flag, and why a frame that fails it is dropped. The first that a name holds counts.
_KEYWORDS = {
    spelling: meaning
    for meaning, spellings in {
        ("time_quality", TIME_ERROR): "tq timequality clockquality",
        ("bad", NOT_IN_SYNC): "unlock unlocked unsync unsynced unsynchronized unsynchronised holdover "
        "freewheel",
        ("bad", "status_refilled"): "missing faltante fill filled refilled backfilled gap interpolated "
        "estimated substituted imputed padded inserted repeated synthetic interpolado",
        ("bad", BAD_DATA): "error errors err bad invalid fail failed failure suspect questionable uncertain "
        "stale corrupt discarded exclude excluded outlier dropout timeout testmode erro erreur fehler",
        ("bad", MODIFIED): "modified",
        ("bad", _BITS[0x1000]): "arrival",
        ("good", NOT_IN_SYNC): "lock locked synced synched synchronized synchronised tsok sincronizado",
        ("good", BAD_DATA): "ok good healthy normal usable reliable pmdok",
        # C37.118 calls two bits "PMU sync" and "data valid", and sets them where that is not so.
        ("good_or_bit", NOT_IN_SYNC): "sync synch",
        ("good_or_bit", BAD_DATA): "valid validity dtvld health",
        ("grade", BAD_DATA): "quality qual qf qualidade lstate alarm",
        ("word", BAD_DATA): "status stat sts sf flag flags pmstat statut statuswort estado stato",
    }.items()
    for spelling in spellings.split()
}
_NEGATIONS = "not|no|out|loss|lost"
_FILLERS = "pmu|gps|time|clock|data|is|was|has|in|of|by|sorted|word|bits?|code|frame|hex|dec|state|utc"
_KEYWORD = "|".join(sorted(_KEYWORDS, key=len, reverse=True))
_FLAG_WORD = re.compile(
    rf"(?:({_NEGATIONS})|{_FILLERS})??({_KEYWORD})(?:{_FILLERS}|({_KEYWORD}))?\d?|({_NEGATIONS})|{_FILLERS}"
)
_YES = re.compile(r"[-+]?1|true|t|yes|y|on|x|\*+|sim|si|ja|oui|wahr|vrai")
_NO = re.compile(r"0|false|f|no|n|off|n[aã]o|nein|non|falsch|faux")
_DIGITS = re.compile(r"(?:0x|&h|\$|#|16#)([0-9a-f]{1,8})|([0-9a-f]{1,8})h|(-?[0-9]{1,10})|([0-9a-f]{1,8})")


@dataclass(frozen=True)
class Flag:
    """A column that says whether a frame can be trusted."""

    column: int
    # "word" for that of C37.118, "time_quality", "grade" for a historian's own scale, "unnamed" for a
    # column that only looks like a flag, or what a set cell says of its frame: "good", "bad", "good_or_bit".
    kind: str
    reason: str = BAD_DATA
    # Whether a format or a map states the kind, and the cells are plain numbers.
    certain: bool = False

    @property
    def meaning(self) -> tuple[str, str]:
        return self.kind, self.reason


@dataclass
class Interpretation:
    """Why a frame is dropped, for each value of a flag that rules it out."""

    reasons: dict[str, str] = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)
    # Set where the values could be read in two ways that drop different frames.
    refusal: str = ""

    def say(self, code: str, message: str, level: Level = "note") -> None:
        self.findings.append(Finding(code, message, level))


def flag_named(column: int, text: str, anywhere: bool = False, skipped: int = 0) -> tuple[Flag, str] | None:
    """The flag that a name ends with or holds, and the rest of the name. `skipped` words are no flag."""
    found = [(word, _FLAG_WORD.fullmatch(word[0].lower())) for word in split_words(text[:300])[skipped:]]
    runs = [list(run) for known, run in groupby(found, lambda pair: bool(pair[1])) if known]
    for run in reversed(runs):
        if not anywhere and run[-1] is not found[-1]:
            break
        parts = [part for _, said in run if said for part in [*filter(None, said.groups())] or [said[0]]]
        if meaning := _meaning_of(parts):
            before, after = text[: run[0][0].start()], text[run[-1][0].end() :]
            rest = f"{before.rstrip(SEPARATORS)} {after.lstrip(SEPARATORS)}"
            return Flag(column, *meaning), rest.strip(SEPARATORS + "()[]")
    return None


def _meaning_of(parts: list[str]) -> tuple[str, str] | None:
    if re.search(r"(time|clock)qual", "".join(parts)):
        return _KEYWORDS["tq"]
    if not (keyword := next((keyword for keyword in _KEYWORDS if keyword in parts), None)):
        return (
            _KEYWORDS["unlock"] if {"gps", "clock"} & {*parts} and {"no", "loss", "lost"} & {*parts} else None
        )
    kind, reason = _KEYWORDS[keyword]
    if reason == BAD_DATA and any(_KEYWORDS[part][1] == NOT_IN_SYNC for part in parts if part in _KEYWORDS):
        reason = NOT_IN_SYNC
    negated = {"loss", "lost"} & {*parts} or {"not", "no", "out"} & {*parts[: parts.index(keyword)]}
    if negated and kind.startswith(("good", "bad")):
        return "good" if kind == "bad" else "bad", reason
    return "good_or_bit" if kind == "good" and "status" in parts else kind, reason


def interpret(flag: Flag, name: str, counts: Mapping[str, int], base: str | None) -> Interpretation:
    """What a flag's values mean, judged by all of them together. `counts` are of cells in lower case."""
    result = Interpretation()
    if flag.kind == "unnamed" and not 1 < sum(not is_missing(cell) for cell in counts) <= _MOST_CODES:
        return result
    # "Bad: no status" is bad.
    said = {cell: flag_named(0, re.split(r"[:(,;]| - ", cell)[0], anywhere=True) for cell in counts}
    worded = {cell: named[0] for cell, named in said.items() if named and named[0].kind not in _READERS}
    result.reasons = {cell: named.reason for cell, named in worded.items() if named.kind == "bad"}
    rest = {cell: count for cell, count in counts.items() if cell not in worded and not is_missing(cell)}
    understood = _READERS.get(flag.kind, _read_switches)(flag, name, rest, base, result)
    strange = sorted(rest.keys() - understood)
    if strange or not (worded or rest or flag.kind == "bad"):
        shown = f"values such as {quoted(strange)}" if strange else "no values"
        result.say(
            "unused_flag",
            f"The column {name!r} looks like a quality flag, but holds {shown}, which drop no frame. "
            "If it marks bad frames, give it as `status`, `drop_if` or `keep_if` with --map.",
            "warning" if len(counts) > 1 else "note",
        )
    unmarked = [cell for cell in (*worded, *rest) if cell not in result.reasons]
    if not unmarked and (modified := [cell for cell, why in result.reasons.items() if why == MODIFIED]):
        result.reasons = {cell: why for cell, why in result.reasons.items() if cell not in modified}
        result.say(
            "status_constant",
            f"{name!r} marks every frame as modified, as a concentrator does that applies a multiplier. "
            "The frames were used, and the biases found include any such correction.",
        )
    return result


def quoted(names: Iterable[str], most: int = 3) -> str:
    shown = [repr(name[:60]) for name in names]
    return listed(shown if len(shown) <= most else [*shown[:most], f"{len(shown) - most:,} more"])


def _read_words(
    flag: Flag, name: str, counts: Mapping[str, int], base: str | None, result: Interpretation
) -> Iterable[str]:
    decimal, hexadecimal = ({c: w for c in counts if (w := _word(c, b)) is not None} for b in (10, 16))
    doubtful = sorted(cell for cell in decimal if decimal[cell] != hexadecimal[cell])
    base = "dec" if flag.certain or not doubtful else base
    if base is None:
        base, sure = _likelier_base(decimal, hexadecimal)
        differing = [c for c in doubtful if _harm(decimal[c]) != _harm(hexadecimal[c])]
        example = (differing or doubtful)[0]
        if differing and not sure:
            result.refusal = (
                f"the status {example!r} in {name!r} may be decimal or hexadecimal, and that decides which "
                "frames are sound. Say which with --status-base dec or --status-base hex"
            )
        elif base == "hex" or differing:
            spelled = "hexadecimal" if base == "hex" else "decimal"
            result.say(
                "status_base",
                f"Status words such as {example} in {name!r} were read as {spelled}, which fits the "
                "column's values and the bits of C37.118 better. --status-base sets it.",
            )
    found = hexadecimal if base == "hex" else decimal
    result.reasons |= {cell: reason for cell, word in found.items() if (reason := _reason(word))}
    if found and any(all(word & bit for word in found.values()) for bit in (_TRIGGER, _NEW_CONFIGURATION)):
        result.say("status_constant", f"{name!r} marks a trigger or a new configuration on every frame.")
    # Flags such as 0 and 1, or OPC's 192 and 0, pass for harmless words, but no PMU sends them so.
    harmless = {cell: word for cell, word in found.items() if not _reason(word)}
    foreign = {cell for cell, word in harmless.items() if _has_stray_reason(word) or word > 0xFFFF}
    if {0, _OPC_GOOD} <= {*harmless.values()}:
        foreign = {*harmless}
    return found.keys() - foreign


def _word(cell: str, base: int) -> int | None:
    """A cell that shows its own base is read in that."""
    cell = cell.replace(" ", "")
    if re.fullmatch(r"0b[01]{8,16}|[01]{16}", cell):
        return int(cell, 2)
    if not (match := _DIGITS.fullmatch(cell)):
        return None
    return int(match[3], 10 if cell[0] == "-" else base) if match[3] else int(match[match.lastindex or 0], 16)


def _likelier_base(decimal: Mapping[str, int], hexadecimal: Mapping[str, int]) -> tuple[str, bool]:
    """And whether that is sure. A real word has few fields set; in the wrong base 800 becomes 0x0320."""
    if any(re.fullmatch(r"[0-9a-f]*[a-f][0-9a-f]*", cell) and not cell.startswith("0b") for cell in decimal):
        return "hex", True
    as_decimal, as_hex = (sum(map(_fields_set, found.values())) for found in (decimal, hexadecimal))
    # Words are padded to four digits in hexadecimal, and seldom in decimal.
    as_decimal += any(re.fullmatch(r"0\d{3}", cell) for cell in decimal)
    base, found = ("hex", hexadecimal) if as_hex < as_decimal else ("dec", decimal)
    simple = max(map(_fields_set, found.values())) <= 1
    return base, abs(as_hex - as_decimal) >= (1 if simple else 2)


def _fields_set(word: int) -> int:
    fields = (*_BITS, _TRIGGER, _NEW_CONFIGURATION, _TIME_CODE, _UNLOCKED, _TRIGGER_REASON)
    return sum(bool(word & mask) for mask in fields) + _has_stray_reason(word) + 4 * (word > 0xFFFF)


def _has_stray_reason(word: int) -> bool:
    return bool(word & _TRIGGER_REASON) and not word & _TRIGGER


def _harm(word: int) -> tuple[bool, bool]:
    return bool(_reason(word)), _reason(word) == MODIFIED


def _reason(word: int) -> str:
    time_code = (word & _TIME_CODE) >> 6
    # A stated time error settles the matter. The older unlocked-time bits count only without one.
    late = time_code > _WORST_TIME_CODE or (time_code == 0 and word & _UNLOCKED)
    reasons = [reason for mask, reason in _BITS.items() if word & mask] + [TIME_ERROR] * bool(late)
    # Modified comes last, since it alone may be forgiven.
    return min(reasons, key=lambda reason: reason == MODIFIED, default="")


def _read_codes(
    flag: Flag, name: str, counts: Mapping[str, int], base: str | None, result: Interpretation
) -> Iterable[str]:
    """A heading does not say which of the standard's two codes it means, so the stricter limit holds."""
    codes = {cell: code for cell in counts if (code := _word(cell, 10)) is not None and 0 <= code < 16}
    if len(codes) < len(counts):
        return ()
    worst = _WORST_STAMP_CODE if flag.certain else _WORST_TIME_CODE
    result.reasons |= {cell: TIME_ERROR for cell, code in codes.items() if code > worst}
    return codes


def _read_grades(
    flag: Flag, name: str, counts: Mapping[str, int], base: str | None, result: Interpretation
) -> Iterable[str]:
    """Of the historians' scales, only OPC's can be told by its numbers."""
    if str(_OPC_GOOD) not in counts or not all(cell.isdecimal() and int(cell) < 256 for cell in counts):
        return ()
    result.reasons |= {cell: flag.reason for cell in counts if int(cell) < _OPC_GOOD}
    return counts


def _read_switches(
    flag: Flag, name: str, counts: Mapping[str, int], base: str | None, result: Interpretation
) -> Iterable[str]:
    unset = [cell for cell in counts if _NO.fullmatch(cell)]
    coded = flag.certain or (flag.kind == "bad" and unset and len(counts) <= _MOST_CODES)
    is_set = [c for c in counts if _YES.fullmatch(c) or (coded and c not in unset and _word(c, 10))]
    if any(_word(cell, 10) for cell in counts.keys() - {*is_set, *unset}):
        return ()
    if flag.kind == "good_or_bit" and "0" in counts:
        if not is_set:
            return ()
        tally = Counter(counts)
        if tally["0"] >= tally.total() / 2:
            result.refusal = (
                f"in {name!r}, 1 may mark the sound frames, or the bad ones as in C37.118. Say which with "
                "`keep_if` or `drop_if` in a --map, or keep all with --ignore-status"
            )
        message = (
            f"In {name!r}, 1 was taken to mark the sound frames, since most have it. If it marks the bad "
            "ones, as in C37.118, give it as `drop_if` with --map."
        )
        result.say("flag_polarity", message, "warning")
    result.reasons |= dict.fromkeys(is_set if flag.kind == "bad" else unset, flag.reason)
    return [*is_set, *unset]


_READERS = {"word": _read_words, "time_quality": _read_codes, "grade": _read_grades, "unnamed": _read_grades}
