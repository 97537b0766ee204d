"""A program written against a release keeps working. Add to the frozen surface, and never take from it."""

import json
from pathlib import Path

from tests.product.surface import surface

RELEASED = json.loads(Path(__file__).with_name("released_surface.json").read_text())


def test_no_attribute_or_flag_is_gone():
    now = surface()["names"]
    gone = {owner: set(names) - set(now.get(owner, ())) for owner, names in RELEASED["names"].items()}
    assert {owner: names for owner, names in gone.items() if names} == {}


def test_every_released_call_still_binds():
    now = surface()["calls"]
    for name, arguments in RELEASED["calls"].items():
        for argument, (place, is_required) in arguments.items():
            assert place in (None, now[name][argument][0]), (name, argument)
            assert is_required or not now[name][argument][1], (name, argument)
        added = {argument for argument, (_, is_required) in now[name].items() if is_required} - {*arguments}
        assert not added, name
