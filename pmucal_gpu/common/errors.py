"""The product's own errors. Each message names the file, place and cause, and stands without a traceback."""


class PmucalError(Exception):
    """The run failed. The command exits with status 1."""


class InputError(PmucalError):
    """Input or usage was refused. The command exits with status 2."""


def first_line(error: Exception) -> str:
    """A library's complaint, short enough to stand in a sentence."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip(" =")]
    return lines[0].rstrip(".") if lines else type(error).__name__
