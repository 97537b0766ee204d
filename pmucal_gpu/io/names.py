"""What a column's heading says: voltage or current, which phase, which part, in what unit, and whose."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import takewhile

# Quantities other than phasors. STATUS is the word of C37.118, and TIME_QUALITY the code of its time stamp.
TIME, STATUS, TIME_QUALITY = "time", "status", "time_quality"

SEPARATORS = " _:.-/"
ENDS = ("sending", "receiving")
_END_NAMES = dict.fromkeys(("s", "send", "sending", "sending end", "from"), ENDS[0]) | dict.fromkeys(
    ("r", "rec", "recv", "receive", "receiving", "receiving end", "to"), ENDS[1]
)
_UNITS = {
    spelling: unit
    for unit, spellings in {
        "V": "v volt volts",
        "kV": "kv kilovolt kilovolts",
        "A": "a amp amps ampere amperes",
        "kA": "ka kamp kamps",
        "pu": "pu p.u. p.u",
        "deg": "deg degs degree degrees ° º grau graus grados grad gradi degrés",
        "rad": "rad rads radian radians radianos radianes",
    }.items()
    for spelling in spellings.split()
}
_UNITS_OF = {"v": ("V", "kV", "pu"), "i": ("A", "kA", "pu"), "ang": ("deg", "rad")}
_PARTS = {
    spelling: part
    for part, spellings in {
        "mag": "magnitude magn mag modulus mod amplitude abs rms modulo módulo betrag m",
        "ang": "angle ang arg phase phi theta angulo ângulo ángulo winkel a",
        "re": "real re",
        "im": "imaginary imag im",
    }.items()
    for spelling in spellings.split()
}
_PHASES = {
    "pos": "p",
    "neg": "n",
    "zero": "z",
    "l1": "a",
    "l2": "b",
    "l3": "c",
    "ph": "",
}
# VAPM and I1WPM are SEL's: phase, input, then PM. VPHM is openPDC's.
_CODE = re.compile(
    r"(?P<quantity>voltage|volt|tens[aã]o|tensi[oó]n|spannung|current|curr|cur|corri?ente|courant|strom|v|i|"
    r"u(?![srtpnyz]$))"
    r"(?P<phase>ab|bc|ca|l[123]|pos|neg|zero|ph|[abcrystpnz0123])?(?:(?<=[abc])[1g]$|(?<=[abc123])n|(?<=l[123])e$)?"
    rf"(?:(?P<input>[lswxyz])?pm)??(?P<part>{'|'.join(_PARTS)})?(?P<unit>kv|deg|rad)?"
)
_SPELLED_PHASE = re.compile(
    r"(?<![a-z0-9])(?:(pos|neg|zero)(?:itive|ative)?(?:[\W_]*seq(?:uence)?\.?)?|phase[\W_]*([abc])"
    r"|([abc])[ -]phase(?![\W_]*ang)|(?<!\S)(\+))(?![a-z0-9])",
    re.IGNORECASE,
)
_POINT_TAG = re.compile(r"(.+?)(?:-P[MA]\d+)?:(?:[A-Z]{3})?([VI])(H?)", re.IGNORECASE)
_PLAIN_PHASE = re.compile(r"([vi])([sr]?) ([abc]) (mag|ang)(?: (\w+))?")
# PMU Connection Tester numbers the phasors, and ends with their labels.
_TESTER = re.compile(r"(.*?) ?(Voltage|Current)\d+ (Angle|Magnitude) (.+)", re.IGNORECASE)
# PhasorPoint counts a PMU's phasors: va1 and v1_1 belong together, as do va2 and v1_2.
_COUNTED = re.compile(r"(.*?)(?<![^\W_])([vi](?:[abc]|[012]_))([1-9])_([ma])", re.IGNORECASE)
# A micro-PMU calls its voltages L1 to L3, and its currents C1 to C3.
_MICRO_PMU = re.compile(r"(.*?)[\W_]*(?<![^\W_])([LC])([123])[\W_]?(MAG|ANG)\w*", re.IGNORECASE)
# Labels that count only where a heading makes no other sense, since IV and IX are numerals too.
_RARE_PHASE = re.compile(r"(?<![^\W_])([VUI])(?:([UVWX48])|([ABC])([2-9WXYZ]))(?![^\W_])", re.IGNORECASE)
_WORD = re.compile(
    r"k[VA](?![a-z])|°|[^\W_]+?(?:(?<=[a-z])(?=[A-Z])|(?<=[A-Z0-9])(?=[A-Z][a-z]{2})|(?![^\W_]))"
)
_TIME_ROLES = {
    "stamp": r"time ?stamps?|date ?(and )?time|ts|utc|epoch|unix ?(time)?|soc|ticks|zeitstempel|horodatage",
    "time": r"t|time|time of day|sec|secs|seconds|elapsed( time)?|zeit|uhrzeit|hora|heure|tid|tiempo|tempo",
    "date": r"date|datum|fecha|dato",
    "fraction": r"frac ?sec|fraction|ms|msec|milli ?sec(ond)?s?|micro ?sec(ond)?s?|usec",
}
_TIME_QUALIFIER = (
    r"utc|gmt|zulu|local|lt|wall|pmu|s|sec|seconds|ms|us|ns|epoch|unix|iso|ticks|[a-z]{1,2}[sd]t|cet"
    r"|r|send\w*|rec\w*"
)


@dataclass(frozen=True)
class Signal:
    """What a column holds. All fields but the stem are empty where a heading is not that of a phasor."""

    # The name of the terminal, bus or line.
    stem: str
    # "v" or "i". A format may also give TIME, STATUS and TIME_QUALITY.
    quantity: str = ""
    # As written: R, S, 1 and B mean different things beside different neighbours.
    phase: str = ""
    # "mag" and "ang", or "re" and "im".
    part: str = ""
    unit: str = ""
    # The station or PMU, where the file gives it apart from the rest of the name.
    station: str = ""
    # Whether the phase was written as a digit, which may stand for a sequence as well.
    numbered: bool = False


def channel_signal(station: str, label: str, quantity: str, part: str, unit: str, phase: str = "") -> Signal:
    """For a format that states what a channel measures. Its label may add a phase, and a bus or line."""
    named = signal_of(f"{label} magnitude")
    if not named.quantity:
        named = signal_of(f"{label} {quantity} magnitude")
    stem = named.stem if named.quantity else label
    if named.phase in ("s", "r") and phase == "p":
        stem = f"{stem} {'sending' if named.phase == 's' else 'receiving'}".strip()
    stem = stem if words(stem)[: len(words(station))] == words(station) else f"{station} {stem}".strip()
    unit = unit if fits(unit, quantity, part) else ""
    return Signal(stem, quantity, phase or named.phase, part, unit, station)


@lru_cache(maxsize=1 << 16)
def words(text: str) -> tuple[str, ...]:
    """A name with its letter case and punctuation set aside."""
    return tuple(re.findall(r"[^\W_]+", unicodedata.normalize("NFC", text).casefold()))


def split_words(text: str) -> list[re.Match[str]]:
    """Parted at punctuation, and where a capital starts a word."""
    return list(_WORD.finditer(text))


def shared_start(names: Sequence[str]) -> str:
    """What names have in common at their start, in whole words."""
    pieces = zip(*(re.split(r"([\W_]+)", name) for name in names), strict=False)
    return "".join(same[0] for same in takewhile(lambda same: len({*same}) == 1, pieces)).rstrip(SEPARATORS)


def end_name(stem: str) -> str:
    return _END_NAMES.get(" ".join(words(stem)), stem)


def unit_of(text: str) -> str:
    return _UNITS.get(text.strip("()[] ").replace(" ", "").lower(), "")


def fits(unit: str, quantity: str, part: str) -> bool:
    return unit in _UNITS_OF.get("ang" if part == "ang" else quantity, ())


def untagged(name: str) -> str:
    """Without the number that openHistorian puts before a tag."""
    return re.sub(r"^\[[^\]]*\]\s*(?=\S)", "", name)


@lru_cache(maxsize=1 << 16)
def time_role(heading: str) -> str:
    """One of stamp, time, date and fraction, or nothing."""
    name = " ".join(word[0] for word in split_words(re.sub(r"(?<=\w)\s*[(\[].*", "", heading[:80]))).lower()
    for role, pattern in _TIME_ROLES.items():
        if re.fullmatch(rf"((?:{_TIME_QUALIFIER}) )?(?:{pattern})( (?:{_TIME_QUALIFIER})){{0,2}}", name):
            return role
    return ""


@lru_cache(maxsize=1 << 16)
def signal_of(heading: str, final_a_is_amps: bool = True) -> Signal:
    text = untagged(unicodedata.normalize("NFC", heading[:300]))
    if tag := _POINT_TAG.fullmatch(text):
        return Signal(tag[1], tag[2].lower(), "", "ang" if tag[3] else "mag", station=tag[1])
    if tester := _TESTER.fullmatch(text):
        quantity = "v" if tester[2].lower() == "voltage" else "i"
        return channel_signal(tester[1], tester[4], quantity, _PARTS[tester[3].lower()], "")
    if counted := _COUNTED.fullmatch(text):
        stem, code, count, part = counted.groups()
        text = f"{stem}{count * (count != '1')} {code.rstrip('_')} {_PARTS[part.lower()]}"
    if plain := _PLAIN_PHASE.fullmatch(" ".join(words(text))):
        quantity, end, phase, part, unit = *plain.groups()[:4], unit_of(plain[5] or "")
        if not plain[5] or fits(unit, quantity, part):
            return Signal(end, quantity, phase, part, unit)
    unit = phase = ""
    if bracket := re.search(r"[(\[]([^()\[\]]*)[)\]]$", text):
        unit = unit_of(bracket[0]) if final_a_is_amps or bracket[1].lower() != "a" else ""
        text = text[: bracket.start()] if unit else text
    if spelled := _SPELLED_PHASE.search(text):
        phase = next(filter(None, spelled.groups())).lower().replace("+", "p")
        text = f"{text[: spelled.start()]} {text[spelled.end() :]}"
    found = split_words(text)
    readings = [(found, unit)]
    if len(found) > 1 and (last := unit_of(found[-1][0])) and (last != "A" or final_a_is_amps):
        # A final "a" is amps after "mag", and the angle otherwise.
        readings.insert(0, (found[:-1], last))
    for kept, stated in readings:
        signal = _read(text[: kept[-1].end()], kept, phase, stated, kept is found) if kept else None
        if signal and (signal.unit or kept is found):
            return signal
    if micro := _MICRO_PMU.fullmatch(text):
        quantity, part = "v" if micro[2] in "Ll" else "i", micro[4].lower()
        return Signal(micro[1], quantity, "abc"[int(micro[3]) - 1], part, unit * fits(unit, quantity, part))
    if rare := _RARE_PHASE.search(text):
        signal = signal_of(f"{text[: rare.start()]}{rare[1]}{text[rare.end() :]} {unit}".strip())
        if signal.quantity:
            stem = f"{signal.stem} {rare[4] or ''}".strip()
            return replace(signal, stem=stem, phase=(rare[2] or rare[3]).lower())
    return Signal(heading)


def _read(text: str, found: list[re.Match[str]], phase: str, unit: str, whole: bool) -> Signal | None:
    names = [word[0].lower() for word in found]
    codes = {at: code for at, name in enumerate(names) if (code := _CODE.fullmatch(name))}
    part_at = _part_position(names, codes)
    codes.pop(part_at, None)
    if not codes:
        return None
    # PhasorPoint starts with v_ or i_, whatever the phasor's own name holds.
    main = 0 if names[0] in ("v", "i") else max(codes, key=lambda at: (bool(codes[at]["part"]), at))
    quantity = _quantity(codes[main])
    own = [
        at for at in codes if _quantity(codes[at]) == quantity and (abs(at - main) <= 1 or at == part_at - 1)
    ]
    stated = {key: next(filter(None, (codes[at][key] for at in own)), "") for key in _CODE.groupindex}
    unit = unit or _UNITS.get(stated["unit"], "")
    part = _PARTS.get(names[part_at] if part_at >= 0 else stated["part"], "")
    if not part and unit and (whole or unit != "A" or names[0] != "i"):
        part = "ang" if unit in _UNITS_OF["ang"] else "mag"
    if names[main] in ("va", "ia") and part_at < 0 and part != "mag":
        part, stated["phase"] = "ang", ""
    if not part and whole and names[-1] in ("voltage", "current"):
        part = "mag"
    if not part:
        return None
    used = {*own, part_at} | {at for at, name in enumerate(names) if name in ("phase", "phasor", "rms")}
    for at in sorted(used - {-1}, reverse=True):
        text = text[: found[at].start()] + text[found[at].end() :].lstrip(" _:.-/")
    stem = f"{text.strip(' _:.-/')} {stated['input'].upper()}".strip()
    phase = phase or stated["phase"]
    return Signal(stem, quantity, _PHASES.get(phase, phase), part, unit if fits(unit, quantity, part) else "")


def _part_position(names: list[str], codes: dict[int, re.Match[str]]) -> int:
    """IM and Imag are a current's magnitude, unless another word is the quantity."""
    spelled = [
        at for at, name in enumerate(names) if name in _PARTS and len(name) > 1 and codes.keys() - {at}
    ]
    if names[-1] in ("m", "a") and not spelled and not any(code["part"] for code in codes.values()):
        return len(names) - 1
    return max(spelled, key=lambda at: (names[at] not in ("phase", "rms"), at), default=-1)


def _quantity(code: re.Match[str]) -> str:
    return "i" if code["quantity"].startswith(("i", "c", "strom")) else "v"
