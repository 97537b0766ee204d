"""Templates to pages, with users' text kept as text."""

from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from pmucal_gpu.common.text import LINE_UNITS, counted, in_display_units, moment, percent_chance, printable
from pmucal_gpu.model.channels import channel_label
from pmucal_gpu.report import words
from pmucal_gpu.report.readings import fault_style
from pmucal_gpu.result import SURE
from pmucal_gpu.version import VERSION


def render(template: str, **values: Any) -> bytes:
    return printable(_environment().get_template(template).render(values)).encode()


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("pmucal_gpu.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.filters.update(
        number=words.number,
        chance=percent_chance,
        counted=counted,
        capitalize_first=words.capitalize_first,
        with_minus=words.with_minus,
        period=words.period,
        frames_used=words.frames_used,
        xy=lambda point: f"{point.real:.1f} {point.imag:.1f}",
        in_units=_in_units,
        channel=channel_label,
        fault_style=fault_style,
        moment=moment,
    )
    environment.globals.update(
        STATUS_LABELS=words.STATUS_LABELS,
        LINE_UNITS=LINE_UNITS,
        SURE=SURE,
        INSTRUMENTS=words.INSTRUMENTS,
        VERSION=VERSION,
    )
    return environment


def _in_units(value: float, channel: str) -> str:
    shown, unit = in_display_units(channel, value)
    return words.number(shown, "+z.3f") + unit
