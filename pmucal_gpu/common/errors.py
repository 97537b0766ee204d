"""The product's own errors. Each message names the file, place and cause, and stands without a traceback."""

import os


class PmucalError(Exception):
    """The run failed. The command exits with status 1."""


class InputError(PmucalError):
    """Input or usage was refused. The command exits with status 2."""


class OptionError(InputError):
    """One option's value was refused. A command calls the option by its flag, a manifest by its column."""

    def __init__(self, field: str, problem: str) -> None:
        super().__init__(field, problem)
        self.field, self.problem = field, problem

    def __str__(self) -> str:
        return f"{flag_of(self.field)} {self.problem}"


def flag_of(field: str) -> str:
    return "--" + field.replace("_", "-")


def cause_of(error: OSError) -> str:
    """The system's words for why a file could not be used, such as "No space left on device"."""
    return os.strerror(error.errno) if error.errno else "the system gave no reason"


def first_line(error: Exception) -> str:
    """A library's complaint, short enough to stand in a sentence."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip(" =")]
    return lines[0].rstrip(".") if lines else type(error).__name__
