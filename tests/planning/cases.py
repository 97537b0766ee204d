"""One small network, written in each format from its ohms and microsiemens."""

import csv
import io
import zipfile
from dataclasses import dataclass

import numpy as np
import pytest

from pmucal_gpu.planning.formats import read_case

# OAK has nothing but lines. ELM generates, ASH and BOX have loads, and a transformer joins FIR to YEW.
BUSES = {1: ("ELM", 345), 2: ("OAK", 345), 3: ("ASH", 345), 4: ("FIR", 345), 5: ("YEW", 138), 6: ("BOX", 138)}
LOADS = (3, 6)


@dataclass(frozen=True)
class Circuit:
    start: int
    end: int
    circuit: str
    r_ohm: float
    x_ohm: float
    b_us: float
    reactor_mvar: float = 0.0

    @property
    def kv(self):
        return BUSES[self.start][1]

    @property
    def name(self):
        first, second = (f"{BUSES[bus][0]} ({bus})" for bus in (self.start, self.end))
        return f"{first} - {second} ckt {self.circuit}"

    def per_unit(self, base_mva):
        ohm = self.kv**2 / base_mva
        return self.r_ohm / ohm, self.x_ohm / ohm, self.b_us * 1e-6 * ohm


CIRCUITS = (
    Circuit(1, 2, "1", 3.1, 36.0, 440.0),
    Circuit(2, 3, "1", 2.2, 27.0, 330.0),
    Circuit(2, 3, "2", 2.4, 29.0, 350.0),
    Circuit(4, 3, "1", 4.0, 48.0, 590.0),
    Circuit(1, 4, "1", 5.0, 61.0, 740.0),
    Circuit(5, 6, "1", 6.0, 21.0, 140.0),
)
VALUES = {line.name: (line.kv, line.r_ohm, line.x_ohm, line.b_us) for line in CIRCUITS}


def raw_branch(line, revision=33, base_mva=100.0, status=1):
    r, x, b = line.per_unit(base_mva)
    ratings = "400.0,0.0,0.0" if revision < 34 else "'a, b / c',400.0" + ",0.0" * 11
    shunts = f"0.0,{-line.reactor_mvar / base_mva:z.5f},0.0,0.0"
    ends = f"{line.start:5},{line.end:6},'{line.circuit:2}'"
    return f"{ends}, {r:.6E}, {x:.6E},{b:.7f},{ratings},{shunts},{status},1,0.0,1,1.0"


def raw(circuits=CIRCUITS, revision=33, base_mva=100.0, **extra):
    """`extra` adds records to a section, such as branch=[...] or switched_shunt=[...]."""
    sections = {
        "SYSTEM-WIDE": ["GENERAL, THRSHZ=0.0001", 'RATING, 1, "RATE1 ", "SET 1"'],
        "BUS": [
            f"{bus:5},'{name:12}',{kv:9.4f},{3 if bus == 1 else 1},1,1,1,1.0,0.0,1.1,0.9,1.1,0.9"
            for bus, (name, kv) in BUSES.items()
        ],
        "LOAD": [f"{bus:5},'1 ',1,1,1,90.0,20.0,0.0,0.0,0.0,0.0,1,1,0" for bus in LOADS],
        "FIXED SHUNT": [],
        "GENERATOR": ["1,'1 ',180,0,99,-99,1.0,0,100,0,1,0,0,1,1,100,300,0,1,1.0,0,1.0,0,1.0,0,1.0,0,1.0"],
        "BRANCH": [raw_branch(line, revision, base_mva) for line in circuits],
        "SYSTEM SWITCHING DEVICE": [],
        "TRANSFORMER": [
            "4,5,0,'1 ',1,1,1,0.0,0.0,2,'T1',1,1,1.0,0,1.0,0,1.0,0,1.0,' '",
            "0, 0.05, 100.0",
            "1.0,0.0,0.0,400.0,0.0,0.0,0,0,1.1,0.9,1.1,0.9,33,0,0.0,0.0,0.0",
            "1.0,0.0",
        ],
        "AREA": ["2,0,0.0,1.0,'NORTH'"],
    }
    later = "TWO-TERMINAL DC,VSC DC LINE,IMPEDANCE CORRECTION,MULTI-TERMINAL DC,MULTI-SECTION LINE,ZONE"
    later += ",INTER-AREA TRANSFER,OWNER,FACTS DEVICE,SWITCHED SHUNT,GNE,INDUCTION MACHINE"
    sections |= {name: [] for name in later.split(",")}
    if revision < 34:
        del sections["SYSTEM-WIDE"], sections["SYSTEM SWITCHING DEVICE"]
    lines, names = [f"0, {base_mva:.2f}, {revision}, 0, 1, 60.00 / a test", "0 / a title", ""], list(sections)
    for name, following in zip(names, [*names[1:], ""], strict=True):
        lines += sections[name] + extra.pop(name.lower().replace(" ", "_").replace("-", "_"), [])
        lines.append(f"0 / END OF {name} DATA" + (following and f", BEGIN {following} DATA"))
    assert not extra
    return "\n".join([*lines, "Q", ""])


def matpower(circuits=CIRCUITS, base_mva=100.0, branch=(), code=""):
    buses = [
        f"\t{bus}\t{3 if bus == 1 else 1}\t{90 * (bus in LOADS)}\t0\t0\t0\t1\t1\t0\t{kv}\t1\t1.1\t0.9;"
        for bus, (_, kv) in BUSES.items()
    ]
    rows = [
        "\t{}\t{}\t{:.9f}\t{:.9f}\t{:.9f}\t400\t0\t0\t0\t0\t1\t-360\t360;".format(
            line.start, line.end, *line.per_unit(base_mva)
        )
        for line in circuits
    ]
    return "\n".join(
        [
            "function mpc = trees",
            "% Bob's case [with a bracket; in a comment",
            "mpc.version = '2';",
            f"mpc.baseMVA = {base_mva:g};",
            *("mpc.bus = [", *buses, "];"),
            *("mpc.gen = [", "\t1\t180\t0\tInf\t-Inf\t1\t100\t1\t300\t0;", "];"),
            *("mpc.branch = [", *rows, "\t4\t5\t0\t0.05\t0\t400\t0\t0\t1\t0\t1\t-360\t360;", *branch, "];"),
            *("mpc.bus_name = {", *(f"\t'{name}';" for name, _ in BUSES.values()), "};"),
            code,
        ]
    )


def cim(kind, mrid, about=False, **properties):
    """One object on one line. A value that starts with # is a reference."""
    cells = [
        f'<cim:{kind}.{name} rdf:resource="#_{value[1:]}"/>'
        if str(value).startswith("#")
        else f"<cim:{kind}.{name}>{value}</cim:{kind}.{name}>"
        for name, value in properties.items()
    ]
    identity = f'rdf:about="#_{mrid}"' if about else f'rdf:ID="_{mrid}"'
    return f"<cim:{kind} {identity}>{''.join(cells)}</cim:{kind}>"


def rdf(objects, version=2):
    space = "http://iec.ch/TC57/" + ("2013/CIM-schema-cim16#" if version == 2 else "CIM100#")
    root = f'<rdf:RDF xmlns:cim="{space}" xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
    return "\n".join(['<?xml version="1.0" encoding="UTF-8"?>', root, *objects, "</rdf:RDF>"])


def cgmes(version=2, border=True):
    """The profiles by file name. The line from ELM to FIR is two segments, a quarter and the rest."""
    eq, tp, boundary = [], [], []

    def node(mrid, container, into_eq, into_tp, name="BB"):
        place = {"name": name, "ConnectivityNodeContainer": container}
        into_tp.append(cim("TopologicalNode", f"t{mrid}", **place))
        if version == 3:
            into_eq.append(cim("ConnectivityNode", f"c{mrid}", **place))
            into_tp.append(cim("ConnectivityNode", f"c{mrid}", about=True, TopologicalNode=f"#t{mrid}"))

    def equipment(kind, mrid, nodes, **properties):
        eq.append(cim(kind, mrid, **properties))
        for number, at in enumerate(nodes, 1):
            link = {"ConnectivityNode": f"#c{at}"} if version == 3 else {}
            end = f"{mrid}-{9 - number}"
            eq.append(cim("Terminal", end, sequenceNumber=number, ConductingEquipment=f"#{mrid}", **link))
            if version == 2:
                tp.append(cim("Terminal", end, about=True, TopologicalNode=f"#t{at}"))

    eq += [cim("BaseVoltage", f"v{kv}", nominalVoltage=kv) for kv in (345, 138)]
    for bus, (name, kv) in BUSES.items():
        eq += [cim("Substation", f"s{bus}", name=name)]
        eq += [cim("VoltageLevel", f"l{bus}", Substation=f"#s{bus}", BaseVoltage=f"#v{kv}")]
        node(bus, f"#l{bus}", eq, tp)
        equipment("BusbarSection", f"bar{bus}", [bus], name="bar")
    boundary.append(cim("Line", "frontier", name="frontier"))
    node("x", "#frontier", boundary, boundary, name="X")
    equipment("EquivalentInjection", "beyond", ["x"], name="beyond")
    equipment("SynchronousMachine", "machine", [1], name="G")
    equipment("PowerTransformer", "transformer", [4, 5], name="T1")
    for bus in LOADS:
        equipment("ConformLoad", f"load{bus}", [bus], name="town")
    for line in CIRCUITS:
        mrid, ends = f"{line.start}{line.end}{line.circuit}", [line.start, line.end]
        parts = [("a", [1, "x"], 0.25), ("b", [4, "x"], 0.75)] if ends == [1, 4] else [("", ends, 1)]
        for suffix, nodes, share in parts:
            values = {"r": line.r_ohm * share, "x": line.x_ohm * share, "bch": line.b_us * share * 1e-6}
            name = f"L{mrid}{suffix}"
            equipment("ACLineSegment", mrid + suffix, nodes, name=name, BaseVoltage=f"#v{line.kv}", **values)
    profiles = {"EQ.xml": eq, "TP.xml": tp} | ({"BD.xml": boundary} if border else {})
    return {name: rdf(objects, version) for name, objects in profiles.items()}


def zipped(files):
    image = io.BytesIO()
    with zipfile.ZipFile(image, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return image.getvalue()


def written(folder, content, name="case.txt"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def case_of(folder, content):
    return read_case(written(folder, content))


def values_of(case):
    return {b.name: (b.line.kv, b.line.r_ohm, b.line.x_ohm, b.line.b_us) for b in case.lines}


def like(values):
    return {name: pytest.approx(numbers, rel=1e-5) for name, numbers in values.items()}


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as stream:
        return list(csv.DictReader(stream))


def terminal_phasors(line, frames=240):
    """Volts and amps by bus, from the pi circuit's node equations. Lines share their buses' voltages."""
    voltages = {}
    for bus in (line.start, line.end):
        rng = np.random.default_rng(bus)
        size, angle = 1 + 0.03 * rng.uniform(-1, 1, frames), -0.09 * bus + 0.04 * rng.uniform(-1, 1, frames)
        voltages[bus] = line.kv * 1e3 / 3**0.5 * size * np.exp(1j * angle)
    rng, ends = np.random.default_rng([line.start, line.end, int(line.circuit)]), {}
    for near, far, mvar in ((line.start, line.end, line.reactor_mvar), (line.end, line.start, 0)):
        shunt = 1j * (line.b_us * 1e-6 / 2 - mvar / line.kv**2)
        current = (voltages[near] - voltages[far]) / complex(line.r_ohm, line.x_ohm) + shunt * voltages[near]
        noise = 1 + 2e-5 * rng.standard_normal((2, 2 * frames)).view(complex)
        ends[near] = voltages[near] * noise[0], current * noise[1]
    return ends


def write_terminals(path, terminals):
    """`terminals` holds a voltage and a current by "s" and "r", by "" for one end, or by any other name."""
    columns = {}
    for name, (voltage, current) in terminals.items():
        headings = (f"v{name}_mag_kv", f"v{name}_ang_deg", f"i{name}_mag_a", f"i{name}_ang_deg")
        if name not in ("s", "r", ""):
            headings = [
                f"{name}:{signal}:{part}" for signal in ("V1", "I1") for part in ("Magnitude", "Angle")
            ]
        parts = abs(voltage) / 1e3, np.angle(voltage, deg=True), abs(current), np.angle(current, deg=True)
        columns |= dict(zip(headings, parts, strict=True))
    table = np.column_stack([np.arange(len(voltage)) / 30, *columns.values()])
    np.savetxt(path, table, "%.6f", ",", header=",".join(["time", *columns]), comments="")
    return path


def write_line(path, line, turned=False):
    ends = list(terminal_phasors(line).values())
    return write_terminals(path, dict(zip("sr", ends[::-1] if turned else ends, strict=True)))
