"""Quantities in engineers' units, and users' text made safe to print."""

import math
import re
from datetime import UTC, datetime, timedelta

from pmucal_gpu.model.channels import CHANNEL_BY_NAME, is_angle

LINE_UNITS = {"r_ohm": ("R", "Ω"), "x_ohm": ("X", "Ω"), "b_us": ("B", "µS")}
DISAGREEMENT_LABELS = {
    "v_mag": "voltage magnitudes",
    "i_mag": "current magnitudes",
    "v_ang": "voltage angles",
    "i_ang": "current angles",
}

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """Spell out control characters, which a terminal would obey."""
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def disagreement_label(name: str) -> str:
    """ "voltage magnitudes", or "phase B voltage magnitudes"."""
    channel = next(each for each in CHANNEL_BY_NAME.values() if each.disagreement == name)
    phase = f"phase {channel.phase.upper()} " if channel.phase else ""
    return phase + DISAGREEMENT_LABELS[channel.positive_sequence.disagreement]


def in_display_units(channel: str, value: float) -> tuple[float, str]:
    """A bias or disagreement in degrees or per cent, with that unit."""
    return (math.degrees(value), "°") if is_angle(channel) else (100 * value, "%")


def signed_bias(channel: str, value: float, decimals: int = 3) -> str:
    number, unit = in_display_units(channel, value)
    return f"{number:+z.{decimals}f}{unit}"


def signed_offset(channel: str, value: float) -> str:
    """A bias of the offset model, whose magnitudes are per unit and not a share of the reading."""
    return signed_bias(channel, value) if is_angle(channel) else f"{value:+z.5f} pu"


def percent_chance(probability: float) -> str:
    """Never rounded to certainty."""
    return ">99%" if probability > 0.99 else "<1%" if probability < 0.01 else f"{probability:.0%}"


def moment(seconds: float, dated: bool) -> str:
    if not dated:
        return f"{round(seconds, 3):.12g} s"
    return f"{datetime.fromtimestamp(0, UTC) + timedelta(seconds=seconds):%Y-%m-%d %H:%M:%S} UTC"


def listed(items: list[str], conjunction: str = "and") -> str:
    """ "a", "a and b", "a, b and c"."""
    return f" {conjunction} ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def counted(count: int, one: str, many: str = "") -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def spreadsheet_text(cell: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    return ("'" if cell.lstrip().startswith(tuple("=+-@＝＋－＠")) else "") + printable(cell)
