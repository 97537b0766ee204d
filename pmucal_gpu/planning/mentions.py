"""What the name of a terminal or a file says of buses and circuits."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from pmucal_gpu.planning.case import Branch, Bus

_CIRCUIT_WORDS = ("ckt", "circuit", "cct", "ck")
# After the two buses, these also lead to a circuit's ID.
_FILLERS = ("c", "l", "ln", "line", "no")
_MOST_WORDS = 60
_LONGEST_ALIAS = 12
# Dates, times of day, voltages and devices, whose numbers would pass for buses and circuits.
_OTHER_NUMBERS = re.compile(
    r"(?<!\d)(?:(?:19|20)\d\d([-_.]?)[01]\d\1[0-3]\d|[0-3]\d([-_.])[0-3]\d\2(?:19|20)\d\d)"
    r"(?:[ t_-]?[0-2]\d(?:[-_.:]?[0-5]\d){1,2})?(?!\d)"
    r"|(?<!\d)\d{1,4}[ _]?kv(?![a-z])|(?<![a-z])(?:pmu|pdc|dfr|day|part)\d+"
)

Words = tuple[str, ...]


def words_of(name: str) -> Words:
    """Runs of letters and of digits, without case and accents."""
    plain = "".join(mark for mark in unicodedata.normalize("NFKD", name) if not unicodedata.combining(mark))
    return tuple(re.findall(r"[0-9]+|[^\W\d_]+", _OTHER_NUMBERS.sub(" ", plain.casefold())))[:_MOST_WORDS]


@dataclass(frozen=True)
class Reading:
    """A name's words, and for each bus that it mentions, by key, the runs of words that do."""

    words: Words
    buses: dict[str, list[range]]

    @property
    def has_place_name(self) -> bool:
        return any(not self.words[runs[0].start].isdigit() for runs in self.buses.values())

    def first(self, ends: Iterable[Bus]) -> Bus | None:
        """Names start with their own station. None if it mentions neither, or both by the same words."""
        starts = {bus: self.buses[bus.key][0].start for bus in ends if bus.key in self.buses}
        earliest = [bus for bus, start in starts.items() if start == min(starts.values())]
        return earliest[0] if len(earliest) == 1 else None

    def names_both(self, branch: Branch) -> bool:
        first, second = (self.buses.get(bus.key, []) for bus in branch.ends)
        return any(not set(one) & set(other) for one in first for other in second)

    def is_name_of(self, branch: Branch) -> bool:
        """Whether it is the line's name in the manifest, or holds the name of one of its segments."""
        return self.words == words_of(branch.name) or any(
            self._holds(words_of(part.name)) for part in branch.segments
        )

    def _holds(self, words: Words) -> bool:
        return len("".join(words)) > 2 and any(
            self.words[at : at + len(words)] == words for at in range(len(self.words))
        )

    def circuit(self, branch: Branch) -> str:
        """The ID after a word such as ckt, or a short one straight after the two buses. Else empty."""
        for word, following in zip(self.words, self.words[1:], strict=False):
            if word in _CIRCUIT_WORDS:
                return following
        if not branch.line or not self.names_both(branch):
            return ""
        near, far = sorted(branch.ends, key=lambda bus: self.buses[bus.key][0].start)
        own, other = self.buses[near.key], self.buses[far.key][0]
        after = other.stop
        # In ELM 1 OAK 2 the 2 is the bus's number.
        after += self.words[own[0].stop : own[0].stop + 1] + self.words[after : after + 1] == (
            near.key,
            far.key,
        )
        # Sub 6 Ln 4-6 names its own bus again, but the last 1 of 1-2-1 is the circuit.
        if self.has_place_name or (own[0].stop < other.start and all(run.stop != other.start for run in own)):
            after = next((run.stop for run in own if run.start == after), after)
        skipped = (*_FILLERS, f"{branch.line.kv:.0f}")
        word = next((word for word in self.words[after:] if word not in skipped), "")
        return word if len(word) <= 2 and (word.isdigit() or word == branch.circuit.casefold()) else ""


class Gazetteer:
    """The model's buses by number, by name, and by name less a trailing kV or section number."""

    def __init__(self, buses: Iterable[Bus]) -> None:
        self._keys: dict[str, set[str]] = defaultdict(set)
        for bus in buses:
            for words in map(words_of, bus.names):
                self._keys[_spelling(words)].add(bus.key)
                while len(words) > 1 and words[-1].isdigit():
                    words = words[:-1]
                # What is left of "Bus 7" names no place.
                if words not in (("bus",), ("sub",), ("node",)) and len(_spelling(words)) > 2:
                    self._keys[_spelling(words)].add(bus.key)

    def read(self, name: str) -> Reading:
        """Only the first two places count, and numbers only where no place is named in words."""
        words = words_of(name)
        runs = list(self._runs(words))
        runs = [run for run in runs if not words[run.start].isdigit() or len(run) > 1] or runs
        places = [self._keys[_spelling(words[run.start : run.stop])] for run in runs]
        counted = places[:1] + [place for place in places if place != places[0]][:1]
        buses: dict[str, list[range]] = defaultdict(list)
        for run, place in zip(runs, places, strict=True):
            for key in place if place in counted else ():
                buses[key].append(run)
        return Reading(words, dict(buses))

    def _runs(self, words: Words) -> Iterator[range]:
        """At each word the longest name counts, so that NORTH ELM is no mention of ELM."""
        at = 0
        while at < len(words):
            ends = range(min(at + _LONGEST_ALIAS, len(words)), at, -1)
            if end := next((end for end in ends if _spelling(words[at:end]) in self._keys), 0):
                yield range(at, end)
            at = end or at + 1 + (words[at] in _CIRCUIT_WORDS)


def _spelling(words: Words) -> str:
    """CREVE COEUR and CreveCoeur are one place, but 1-2 is not 12."""
    return "".join(f"{word}." if word.isdigit() else word for word in words)
