"""What reading did on the user's behalf, gathered on the way."""

from collections import Counter
from dataclasses import dataclass, field
from typing import SupportsInt

from pmucal_gpu.common.findings import Finding, Level


@dataclass
class Notes:
    findings: list[Finding] = field(default_factory=list)
    dropped: Counter[str] = field(default_factory=Counter)

    def add(self, code: str, message: str, level: Level = "note") -> None:
        if (finding := Finding(code, message, level)) not in self.findings:
            self.findings.append(finding)

    def drop(self, reason: str, count: SupportsInt) -> None:
        if count:
            self.dropped[reason] += int(count)

    def extend(self, other: "Notes") -> None:
        self.findings += [finding for finding in other.findings if finding not in self.findings]
        self.dropped += other.dropped
