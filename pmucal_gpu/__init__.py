"""Calibrate phasor measurement units, and correct a line's R, X and B, from their own data.

Only the names in `__all__` are public. Each loads on first use, so that the command starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pmucal_gpu.version import VERSION

if TYPE_CHECKING:
    from pmucal_gpu.apply import apply_corrections
    from pmucal_gpu.calibration import calibrate
    from pmucal_gpu.common.errors import InputError, PmucalError
    from pmucal_gpu.fleet import FleetResult, calibrate_fleet
    from pmucal_gpu.model.line import Line
    from pmucal_gpu.model.recording import Recording
    from pmucal_gpu.options.settings import Settings
    from pmucal_gpu.options.source import Source
    from pmucal_gpu.report.pages import write_report
    from pmucal_gpu.result import Result
    from pmucal_gpu.store import load_result, result_to_dict, save_result

__version__ = VERSION
__all__ = [
    "FleetResult",
    "InputError",
    "Line",
    "PmucalError",
    "Recording",
    "Result",
    "Settings",
    "Source",
    "apply_corrections",
    "calibrate",
    "calibrate_fleet",
    "load_result",
    "result_to_dict",
    "save_result",
    "write_report",
]

_MODULES = {
    "apply": ["apply_corrections"],
    "calibration": ["calibrate"],
    "common.errors": ["InputError", "PmucalError"],
    "fleet": ["FleetResult", "calibrate_fleet"],
    "model.line": ["Line"],
    "model.recording": ["Recording"],
    "report.pages": ["write_report"],
    "result": ["Result"],
    "options.settings": ["Settings"],
    "options.source": ["Source"],
    "store": ["load_result", "result_to_dict", "save_result"],
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for module, names in _MODULES.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
