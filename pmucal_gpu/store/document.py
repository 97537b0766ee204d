"""A result as a versioned JSON document."""

from typing import Any

from pmucal_gpu.common.errors import InputError
from pmucal_gpu.result import Result
from pmucal_gpu.store.codec import DecodeError, decode, encode
from pmucal_gpu.store.rows import restore_rows

FORMAT = 1


def result_to_dict(result: Result) -> dict[str, Any]:
    """What `--json` prints: plain values only, with null for a number that is not finite."""
    return {"format": FORMAT, **encode(result)}


def result_from_dict(document: Any) -> Result:
    if not isinstance(document, dict) or type(document.get("format")) not in (int, float):
        raise DecodeError("format: is missing, or is not a number")
    if document["format"] > FORMAT:
        raise InputError(
            f"is in result format {document['format']}, and this version reads up to {FORMAT}. "
            "Upgrade pmucal-gpu."
        )
    if "lines" in document:
        raise InputError("holds a whole fleet. Name one line's file, from the folder lines in its output.")
    result = decode(Result, document)
    restore_rows(result)
    return result
