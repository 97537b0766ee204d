"""The product's own errors. Each message names the file, place and cause, and stands without a traceback."""


class PmucalError(Exception):
    """The run failed. The command exits with status 1."""


class InputError(PmucalError):
    """Input or usage was refused. The command exits with status 2."""
