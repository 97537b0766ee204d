"""CGMES 2.4 and 3: buses from the topology, and lines from the segments between them."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from pmucal_gpu.common.errors import InputError
from pmucal_gpu.common.text import LINE_UNITS
from pmucal_gpu.planning.case import Branch, Bus, Case, Reason, Segment, judged, tagged, tidy, without_repeats
from pmucal_gpu.planning.formats.cim import CimObject, read_objects

_SEGMENT = "ACLineSegment"
_SWITCHES = {
    *("Switch", "Breaker", "Disconnector", "LoadBreakSwitch", "DisconnectingCircuitBreaker"),
    *("ProtectedSwitch", "Jumper", "Fuse", "Recloser", "Sectionaliser"),
}
_DRAWS_NOTHING = ("BusbarSection", "Junction")
_OTHER_BRANCHES = {
    "PowerTransformer": Reason.TRANSFORMER,
    "SeriesCompensator": Reason.SERIES_COMPENSATOR,
    "EquivalentBranch": Reason.EQUIVALENT,
}
# Neighbours call one voltage 380 or 400 kV, and 220 or 225 kV. That does not change values in ohms.
_KV_TOLERANCE = 0.12
_ABSENT = CimObject("")


def read_cgmes(path: Path) -> Case:
    grid = _Grid(read_objects(path))
    segments = grid.of_kind(_SEGMENT)
    if not segments:
        raise InputError(f"{path}: has no ACLineSegment. CGMES holds them in the equipment (EQ) profile.")
    if not any(node for segment in segments for node in grid.nodes[segment.mrid]):
        raise InputError(
            f"{path}: does not say which buses its lines join. "
            "Give a folder or zip that also holds the topology (TP) profile."
        )
    branches = without_repeats([grid.line(chain, ends) for chain, ends in grid.chains(segments)])
    branches += [
        Branch(name=_label("branch", other), ends=tuple(map(grid.bus, grid.nodes[other.mrid])), reason=reason)
        for kind, reason in _OTHER_BRANCHES.items()
        for other in grid.of_kind(kind)
    ]
    occupied = {node for node, held in grid.held.items() if any(item.kind != _SEGMENT for item in held)}
    return Case(
        path=path, format="CGMES", branches=tuple(branches), occupied=frozenset(occupied), doubt=grid.doubt
    )


def _label(kind: str, named: CimObject, name: str | None = None) -> str:
    """Names repeat, and an mRID is too long to read, so a few digits of its hash go with the name."""
    return tagged(kind, name or named["name"], hashlib.sha256(named.mrid.encode()).hexdigest()[:8])


class _Grid:
    def __init__(self, objects: dict[str, CimObject]) -> None:
        self._objects = objects
        self._terminals: dict[str, list[CimObject]] = defaultdict(list)
        for terminal in sorted(self.of_kind("Terminal"), key=lambda end: (end["sequenceNumber"], end.mrid)):
            self._terminals[terminal["ConductingEquipment"]].append(terminal)
        self._joined: dict[str, str] = {}
        self._join_through_switches()
        # By equipment, the bus of each of its terminals; and by bus, what can draw current there.
        self.nodes: dict[str, list[str]] = defaultdict(list)
        self.held: dict[str, list[CimObject]] = defaultdict(list)
        self.doubt = ""
        for mrid, terminals in self._terminals.items():
            item, nodes = self._get(mrid), [self._node(terminal) for terminal in terminals]
            self.nodes[mrid] = nodes
            if item.kind in _DRAWS_NOTHING or (item.kind in _SWITCHES and nodes[1:] == nodes[:1]):
                continue
            if not all(nodes):
                self.doubt = f"a terminal of {tidy(item['name']) or mrid} is at no bus"
            for node in nodes:
                self.held[node].append(item)
        borders = [self._get(point["ConnectivityNode"]) for point in self.of_kind("BoundaryPoint")]
        self._borders = {self._root(border["TopologicalNode"] or border.mrid) for border in borders}

    def of_kind(self, kind: str) -> list[CimObject]:
        return [item for item in self._objects.values() if item.kind == kind]

    def _get(self, mrid: str) -> CimObject:
        return self._objects.get(mrid, _ABSENT)

    def _join_through_switches(self) -> None:
        """Nodes that closed switches join are one bus, which takes the name of a busbar's node."""
        busbars = {
            self._node(end) for bar in self.of_kind("BusbarSection") for end in self._terminals[bar.mrid]
        }
        for mrid, terminals in self._terminals.items():
            if (switch := self._get(mrid)).kind not in _SWITCHES or not self._is_live(switch):
                continue
            nodes = sorted(map(self._node, terminals), key=lambda node: (node not in busbars, node))
            # Where the topology profile parts two nodes, a switch's normal state does not overrule it.
            has_topology = any(self._get(node).kind == "TopologicalNode" for node in nodes)
            states = ("open",) if has_topology else ("open", "normalOpen")
            if all(nodes) and not switch.flag(*states, default=has_topology):
                self._joined |= dict.fromkeys(nodes, nodes[0])

    def _root(self, node: str) -> str:
        while (parent := self._joined.get(node, node)) != node:
            self._joined[node] = self._joined.get(parent, parent)
            node = parent
        return node

    def _node(self, terminal: CimObject) -> str:
        point = terminal["ConnectivityNode"]
        return self._root(terminal["TopologicalNode"] or self._get(point)["TopologicalNode"] or point)

    def _is_live(self, item: CimObject) -> bool:
        connected = all(terminal.flag("connected", default=True) for terminal in self._terminals[item.mrid])
        return connected and item.flag("inService", "normallyInService", default=True)

    def _is_in_the_field(self, mrid: str) -> bool:
        """A border or a joint, where no PMU can be. What no file defines is of the boundary set."""
        node = self._get(mrid)
        container = node["ConnectivityNodeContainer"]
        return bool(mrid) and (
            node is _ABSENT
            or mrid in self._borders
            or node.flag("boundaryPoint", default=False)
            or (bool(container) and self._get(container).kind in ("Line", ""))
        )

    def _kv(self, *holders: CimObject) -> float:
        bases = (self._get(holder["BaseVoltage"]).number("nominalVoltage") for holder in holders)
        return next(filter(None, bases), 0.0)

    def bus(self, mrid: str) -> Bus:
        node = self._get(mrid)
        container = self._get(node["ConnectivityNodeContainer"])
        level = self._get(container["VoltageLevel"]) if container.kind == "Bay" else container
        station, own = tidy(self._get(level["Substation"])["name"]), tidy(node["name"])
        name = own if station.casefold() in own.casefold() else f"{station} {own}"
        names = tuple(filter(None, (station, own)))
        return Bus(mrid, _label("bus", node, name), self._kv(node, level), names, known=node is not _ABSENT)

    def chains(self, segments: list[CimObject]) -> Iterator[tuple[list[CimObject], list[str]]]:
        """The segments of each line in their order, and its two end nodes."""
        seen: set[str] = set()
        for first in sorted(segments, key=lambda segment: (segment["name"], segment.mrid)):
            if first.mrid in seen:
                continue
            seen.add(first.mrid)
            chain, ends = [first], self._ends(first)
            for _ in range(2):
                while (following := self._beyond(chain[-1], ends[1])) and following.mrid not in seen:
                    seen.add(following.mrid)
                    chain.append(following)
                    near, far = self._ends(following)
                    ends[1] = far if near == ends[1] else near
                chain, ends = chain[::-1], ends[::-1]
            yield chain, ends

    def _ends(self, segment: CimObject) -> list[str]:
        nodes = self.nodes[segment.mrid]
        return list(nodes) if len(nodes) == 2 else ["", ""]

    def _beyond(self, segment: CimObject, node: str) -> CimObject | None:
        """At a border, each side stands in for the other with an injection, which is not really there."""
        others = [
            item for item in self.held[node] if item is not segment and item.kind != "EquivalentInjection"
        ]
        is_joint = self._is_in_the_field(node) and [item.kind for item in others] == [_SEGMENT]
        return others[0] if is_joint else None

    def line(self, chain: list[CimObject], ends: list[str]) -> Branch:
        parts = tuple(
            Segment(
                item.mrid,
                tidy(item["name"]),
                {"r_ohm": item.number("r"), "x_ohm": item.number("x"), "b_us": item.number("bch") * 1e6},
            )
            for item in chain
        )
        kv = self._kv(*chain) or max(self.bus(end).kv for end in ends)
        faults = {
            Reason.NO_BOUNDARY_SET: not kv and all(ends),
            Reason.OUT_OF_SERVICE: not all(map(self._is_live, chain)),
            Reason.PART: any(map(self._is_in_the_field, ends)),
            Reason.NO_IMPEDANCE: not all(item["r"] and item["x"] for item in chain),
        }
        by_mrid = sorted(chain, key=lambda item: item.mrid)
        branch = Branch(
            name=_label("line", by_mrid[0], " + ".join(sorted(part.name for part in parts))),
            ends=tuple(map(self.bus, ends)),
            reason=next((reason for reason, found in faults.items() if found), None),
            has_conductance=any(item.number("gch") for item in chain),
            segments=parts,
        )
        if not all(ends):
            # One end may still be known, and its bus must not pass for complete.
            branch = replace(branch, ends=tuple(map(self.bus, self.nodes[chain[0].mrid] + ends)))
            return branch.left_out(Reason.UNKNOWN_BUS)
        values = {name: sum(part.values[name] for part in parts) for name in LINE_UNITS}
        return judged(branch, kv, values, _KV_TOLERANCE)
