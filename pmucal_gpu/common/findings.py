"""What the product noticed or did on the user's behalf, kept as data in the result."""

from dataclasses import dataclass
from typing import Literal, Self

# "mismatch" says that the data is not one plain line as described, which overrides any other verdict.
Level = Literal["note", "warning", "mismatch"]


@dataclass(frozen=True)
class Finding:
    code: str
    message: str
    level: Level = "warning"
    # The opening of the message, which may stand as a verdict. Left out, it is the whole message.
    headline: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "headline", self.headline or self.message)

    @property
    def detail(self) -> str:
        """What follows the headline."""
        return self.message.removeprefix(self.headline).strip()

    @classmethod
    def stating(cls, code: str, headline: str, detail: str, level: Level = "warning") -> Self:
        return cls(code, f"{headline} {detail}", level, headline)
