"""The few instruments whose test in the field would settle most of what is still ambiguous."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from pmucal_gpu.diagnosis.status import finest, suspects
from pmucal_gpu.model.channels import CHANNEL_BY_NAME, PHASES, Channel
from pmucal_gpu.network.majority import Deadlock, Measure, measure_of
from pmucal_gpu.network.types import FieldCheck, NetworkLine
from pmucal_gpu.result import SURE, Result

_MOST_CHECKS = 10


class _Question(NamedTuple):
    """What one test would settle, on this line and on any that are deadlocked with it."""

    measure: Measure
    phase: str
    line: str


def rank_field_checks(
    lines: Sequence[NetworkLine], results: Mapping[str, Result], deadlocks: Sequence[Deadlock]
) -> tuple[FieldCheck, ...]:
    """A greedy cover. Among equals, the instrument that is likelier to be faulty comes first."""
    asked_together = {
        (deadlock.measure, member.line.name): _Question(deadlock.measure, "", deadlock.members[0].line.name)
        for deadlock in deadlocks
        for member in deadlock.members
    }
    waiting: dict[_Question, dict[str, None]] = defaultdict(dict)
    answers: dict[FieldCheck, dict[_Question, float]] = defaultdict(dict)
    for line in lines:
        for channel, chance in _in_doubt(results[line.name]).items():
            measure, bus = measure_of(channel), line.from_bus if channel.end == "s" else line.to_bus
            question = asked_together.get((measure, line.name), _Question(measure, channel.phase, line.name))
            waiting[question][line.name] = None
            check = FieldCheck(line=line.name, instrument=channel.transformer, bus=bus, settles=())
            answers[check][question] = chance

    def settled_by(check: FieldCheck) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for question in answers[check] for name in waiting[question]))

    checks: list[FieldCheck] = []
    while answers and len(checks) < _MOST_CHECKS:
        best = max(answers, key=lambda check: (len(settled_by(check)), sum(answers[check].values())))
        if not settled_by(best):
            break
        checks.append(replace(best, settles=settled_by(best)))
        for question in answers.pop(best):
            waiting[question].clear()
    return tuple(checks)


def _in_doubt(result: Result) -> dict[Channel, float]:
    """Each channel that is suspected but not named, with its chance. Three phases in doubt count as one."""
    if result.status != "ambiguous" or not result.estimate:
        return {}
    found = finest(result.estimate)
    chances = {CHANNEL_BY_NAME[name]: found.bias[name].p_fault for name in suspects(found)}
    chances = {channel: chance for channel, chance in chances.items() if chance < SURE}
    whole = {c for c in chances if all(replace(c, phase=phase) in chances for phase in PHASES)}
    return {c.positive_sequence if c in whole else c: chance for c, chance in chances.items()}
