"""CGMES models: their packaging, their topology, and lines that cross a border."""

import pytest

from pmucal_gpu import InputError
from pmucal_gpu.planning.case import Reason
from pmucal_gpu.planning.formats import read_case
from tests.planning.cases import CIRCUITS, case_of, cgmes, cim, rdf, values_of, written, zipped
from tests.support import outside_data

EXPECTED = [pytest.approx((line.kv, line.r_ohm, line.x_ohm, line.b_us)) for line in CIRCUITS]


def listed(case):
    """The lines' values in the order of CIRCUITS, and the stations of the complete buses."""
    order = [line.x_ohm for line in CIRCUITS]
    values = sorted(values_of(case).values(), key=lambda line: order.index(round(line[2])))
    complete = {bus.names[0] for line in case.lines for bus in line.ends if bus.key in case.complete_buses()}
    return values, complete


def with_objects(tmp_path, objects, profiles=None):
    return case_of(tmp_path, zipped((profiles or cgmes(3)) | {"more.xml": rdf(objects)}))


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "packing", ["zip", "nested zip", "folder", "folder of zips", "one file", "no boundary"]
)
def test_every_packing_gives_the_same_lines(packing, version, tmp_path):
    profiles = cgmes(version, border=packing != "no boundary")
    if "zips" in packing or "nested" in packing:
        profiles = {f"{name}.zip": zipped({name: text}) for name, text in profiles.items()}
    if "folder" in packing:
        for name, content in profiles.items():
            written(tmp_path, content, name)
        case = read_case(tmp_path)
    elif packing == "one file":
        case = case_of(tmp_path, rdf(line for text in profiles.values() for line in text.split("\n")[2:-1]))
    else:
        extras = {"__MACOSX/._EQ.xml": b"\0\5", "notes.xml": "<notes/>", "readme.txt": "<"}
        case = case_of(tmp_path, zipped(profiles | extras))
    assert listed(case) == (EXPECTED, {"OAK"})
    assert list(case.left_out()) == [Reason.TRANSFORMER]
    ends = {line.name.partition(" (")[0]: [bus.names[0] for bus in line.ends] for line in case.lines}
    assert (ends["L431"], ends["L141a + L141b"]) == (["FIR", "ASH"], ["ELM", "FIR"])


def test_names_are_unique_and_do_not_depend_on_order_or_neighbours(tmp_path):
    profiles = cgmes()
    before = values_of(case_of(tmp_path, zipped(profiles)))
    profiles["EQ.xml"] = rdf(profiles["EQ.xml"].replace("L232", "L231").split("\n")[-2:1:-1])
    after = values_of(case_of(tmp_path, zipped(profiles)))
    assert len(after) == len(before)
    assert [name[:4] for name in before if after.get(name) != before[name]] == ["L232"]


@pytest.mark.parametrize(
    ("profile", "switch", "complete"),
    [
        ("TP.xml", {"normalOpen": "false"}, {"OAK"}),
        ("TP.xml", {"normalOpen": "false", "open": "true"}, set()),
        ("TP.xml", {"normalOpen": "true"}, set()),
        ("", {"open": "false"}, {"OAK"}),
        ("", {"normalOpen": "false"}, set()),
    ],
)
def test_closed_switches_make_one_bus(profile, switch, complete, tmp_path):
    """The line from ELM reaches OAK through a breaker. `profile` is the one that is left out."""
    profiles = {name: text for name, text in cgmes(3, border=False).items() if name != profile}
    end = 'rdf:resource="#_121"/><cim:Terminal.ConnectivityNode rdf:resource="#_c2"'
    profiles["EQ.xml"] = profiles["EQ.xml"].replace(end, end.replace("c2", "bay"))
    node = {} if profile else {"TopologicalNode": "#a-bay"}
    objects = [
        cim("ConnectivityNode", "bay", ConnectivityNodeContainer="#l2", **node),
        cim("TopologicalNode", "a-bay", ConnectivityNodeContainer="#l2"),
        cim("Breaker", "breaker", **switch),
        *(
            cim("Terminal", f"k{at}", ConductingEquipment="#breaker", ConnectivityNode=f"#{at}")
            for at in ("bay", "c2")
        ),
    ]
    case = with_objects(tmp_path, objects, profiles)
    assert listed(case) == (EXPECTED, complete)
    assert len({bus.label for line in case.lines for bus in line.ends if bus.names[0] == "OAK"}) == 2 - len(
        complete
    )


@pytest.mark.parametrize(
    "state",
    [
        cim("Terminal", "121-8", about=True, connected="false"),
        cim("Equipment", "121", about=True, inService="false"),
    ],
)
def test_a_line_out_of_service_is_left_out(state, tmp_path):
    case = with_objects(tmp_path, [state])
    assert listed(case) == (EXPECTED[1:], set())
    assert case.left_out()[Reason.OUT_OF_SERVICE][0].startswith("L121")


def test_half_a_tie_line_is_never_listed_as_a_line(tmp_path):
    profiles = {
        name: "\n".join(line for line in text.split("\n") if "141b" not in line)
        for name, text in cgmes().items()
    }
    case = case_of(tmp_path, zipped(profiles))
    assert listed(case)[0] == EXPECTED[:4] + EXPECTED[5:]
    assert case.left_out()[Reason.PART][0].startswith("L141a")


def test_a_load_at_the_joint_parts_the_segments(tmp_path):
    tap = [
        cim("ConformLoad", "tap", name="tap"),
        cim("Terminal", "k", ConductingEquipment="#tap", ConnectivityNode="#cx"),
    ]
    assert len(with_objects(tmp_path, tap).left_out()[Reason.PART]) == 2


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"TP.xml": "<notes/>"}, r"holds the topology \(TP\) profile"),
        ({"EQ.xml": "<notes/>"}, r"equipment \(EQ\) profile"),
        ({"EQ.xml": cgmes()["EQ.xml"][:900]}, r"EQ.xml, line \d+: the XML is damaged or cut short"),
        (
            {"EQ.xml": cgmes()["EQ.xml"].replace(">36.0<", ">36,0<")},
            "x of the ACLineSegment 121 must be a number",
        ),
        ({"old.xml": rdf([cim("ACLineSegment", "121", x=35)])}, "a second x, '35' after '36.0'"),
        ({"diff.xml": rdf([cim("DifferenceModel", "d")])}, "is a difference model"),
        ({"a.xml": '<?xml version="1.0" encoding="klingon"?><a/>'}, "declares an encoding"),
        ({"a.zip": zipped({"b.zip": zipped({"c.zip": zipped({})})})}, "zips lie over 3 deep"),
        ({"a.zip": zipped(cgmes())[:-30]}, "a.zip: the zip is damaged"),
    ],
)
def test_a_fault_is_refused_with_its_place(files, message, tmp_path):
    with pytest.raises(InputError, match=message):
        case_of(tmp_path, zipped(cgmes() | files))


def test_the_public_micro_grid_has_two_lines_and_five_ties():
    case = read_case(outside_data("models/cgmes24_microgrid.zip"))
    values = {name.partition(" (")[0]: line for name, line in values_of(case).items()}
    assert sorted(len(line.segments) for line in case.lines) == [1, 1, 2, 2, 2, 2, 2]
    # As PowSyBl reads them.
    assert values["BE-Line_2"] == pytest.approx((225, 1.935, 34.2, 42.4115))
    assert values["BE-Line_3 + NL-Line_1"] == pytest.approx((380, 2.07, 24.0, 291.2257))
