"""What the product noticed or did on the user's behalf, kept as data in the result."""

from dataclasses import dataclass
from typing import Literal

# "mismatch" says that the data is not one plain line as described, which overrides any other verdict.
Level = Literal["note", "warning", "mismatch"]


@dataclass(frozen=True)
class Finding:
    code: str
    message: str
    level: Level = "warning"

    @property
    def headline(self) -> str:
        """The message's first sentence."""
        return self.message.split(". ")[0].rstrip(".") + "."
