"""The few instruments whose test in the field would settle most of what is still ambiguous."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from pmucal_gpu.diagnosis.status import suspects
from pmucal_gpu.model.channels import CHANNELS
from pmucal_gpu.network.majority import CHANNELS_OF, Deadlock
from pmucal_gpu.network.types import FieldCheck, NetworkLine
from pmucal_gpu.result import SURE, Result

_MOST_CHECKS = 10
_QUANTITY_OF = {channel: quantity for quantity, at in CHANNELS_OF.items() for channel in CHANNELS[at]}

# A quantity, and the first of the lines on which one test would settle it.
_Question = tuple[str, str]


def rank_field_checks(
    lines: Sequence[NetworkLine], results: Mapping[str, Result], deadlocks: Sequence[Deadlock]
) -> tuple[FieldCheck, ...]:
    """A greedy cover. Among equals, the instrument that is likelier to be faulty comes first."""
    asked_for = {
        (deadlock.quantity, member.line.name): deadlock.members[0].line.name
        for deadlock in deadlocks
        for member in deadlock.members
    }
    waiting: dict[_Question, dict[str, None]] = defaultdict(dict)
    answers: dict[tuple[str, str, str], dict[_Question, float]] = defaultdict(dict)
    question: _Question
    for line in lines:
        result = results[line.name]
        if result.status != "ambiguous" or not result.estimate:
            continue
        for channel in suspects(result.estimate):
            if (chance := result.estimate.bias[channel].p_fault) < SURE:
                quantity = _QUANTITY_OF[channel]
                question = quantity, asked_for.get((quantity, line.name), line.name)
                waiting[question][line.name] = None
                bus = line.from_bus if channel[1] == "s" else line.to_bus
                answers[line.name, channel[:2], bus][question] = chance

    def settled_by(instrument: tuple[str, str, str]) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for question in answers[instrument] for name in waiting[question]))

    checks: list[FieldCheck] = []
    while answers and len(checks) < _MOST_CHECKS:
        best = max(
            answers, key=lambda instrument: (len(settled_by(instrument)), sum(answers[instrument].values()))
        )
        if not settled_by(best):
            break
        checks.append(FieldCheck(line=best[0], instrument=best[1], bus=best[2], settles=settled_by(best)))
        for question in answers.pop(best):
            waiting[question].clear()
    return tuple(checks)
