"""Seeded, valid, random OpenDSS feeders that use every supported element, with properties in varied order."""

import random
from dataclasses import dataclass


@dataclass
class Bus:
    name: str
    nodes: list[int]
    kv: float  # line to line
    kva: float  # a sensible size for what is connected here
    grounded: bool = True

    def spec(self, nodes: list[int] | None = None) -> str:
        return ".".join(map(str, [self.name, *(nodes or self.nodes)]))


class Feeder:
    def __init__(self, seed: int) -> None:
        self.rng = random.Random(seed)
        self.lines: list[str] = []
        self.count = 0
        self.last: dict[str, str] = {}

    def number(self, low: float, high: float) -> str:
        return f"{self.rng.uniform(low, high):.5g}"

    def maybe(self, text: str, chance: float = 0.3) -> str:
        return text if self.rng.random() < chance else ""

    def pick(self, *choices: str) -> str:
        return self.rng.choice(choices)

    def new(self, kind: str, first: str, *shuffled: str) -> str:
        """Defines an object with `first` in order, then the other groups in any order, perhaps over two lines."""
        self.count += 1
        groups = [group for group in shuffled if group]
        self.rng.shuffle(groups)
        text = "".join(self.pick(" ", " ", " ", ", ", "\n~ ") + group for group in groups)
        self.lines.append(f"new {kind}.x{self.count} {first}{text}")
        self.last[kind] = f"x{self.count}"
        return f"x{self.count}"

    def triangle(self, order: int, own: float, mutual: float) -> str:
        row = lambda i: " ".join(self.number(0.9 * x, 1.1 * x) for x in [mutual] * i + [own])
        return "[" + " | ".join(map(row, range(order))) + "]"

    def matrices(self, order: int) -> str:
        c = self.maybe(f" cmatrix={self.triangle(order, 11, -2)}", 0.7)
        return f"rmatrix={self.triangle(order, 0.4, 0.1)} xmatrix={self.triangle(order, 0.8, 0.3)}{c}"

    def sequences(self) -> str:
        shunt = self.pick("", " c1=9.5 c0=4.4", " b1=3.5 b0=1.6", " c1=200")
        return f"r1={self.number(0.1, 0.5)} x1={self.number(0.2, 0.6)} r0={self.number(0.5, 1)} x0={self.number(1, 2)}{shunt}"

    def wire(self) -> str:
        ohms = self.pick("rac=0.35", "rdc=0.3", "rac=0.4 rdc=0.37") + self.pick(" runits=km", " runits=mi")
        size = self.pick("gmrac=0.6 gmrunits=cm", "diam=0.6 radunits=in", "gmrac=0.02 gmrunits=ft radius=8 radunits=mm")
        return self.new("wiredata", "", ohms, size)

    def conductors(self, n: int) -> str:
        """A geometry or a spacing for `n` phases, overhead or buried."""
        kind = self.pick("wire", "wire", "cncable", "tscable")
        core = "rac=0.5 runits=km gmrac=0.2 gmrunits=in diam=0.55 radunits=in inslayer=0.2 diains=1.0 diacable=1.25"
        phase = {
            "wire": self.wire,
            "cncable": lambda: self.new("cndata", core, f"k={self.rng.randint(6, 16)}", "diastrand=0.07", "rstrand=9", self.maybe("gmrstrand=0.025")),
            "tscable": lambda: self.new("tsdata", core, "diashield=1.05", "tapelayer=0.005", self.maybe("tapelap=30"), self.maybe("epsr=2.9")),
        }[kind]()
        neutrals = [self.wire() for _ in range(self.rng.randint(0, 2))]
        total = n + len(neutrals)
        xs = [f"{k * 0.4 + self.rng.uniform(0, 0.2):.3f}" for k in range(total)]
        hs = [self.number(8, 11) if kind == "wire" else self.number(-1.2, -1) for _ in range(total)]
        earth = self.maybe(self.pick(" earthmodel=carson", " earthmodel=fullcarson", " earthmodel=deri", " rho=40"), 0.6)
        if self.rng.random() < 0.5:
            spacing = self.new("linespacing", f"nconds={total} nphases={n}", f"x=[{' '.join(xs)}]", f"h=[{' '.join(hs)}]", "units=m")
            if kind == "wire":
                return f"spacing={spacing} wires=[{' '.join([phase] * n + neutrals)}]{earth}"
            bare = f" wires=[{' '.join(neutrals)}]" if neutrals else ""
            return f"spacing={spacing} {kind}s=[{' '.join([phase] * n)}]{bare}{earth}"
        wires = [f"{kind}={phase}"] * n + [f"wire={name}" for name in neutrals]
        places = " ".join(f"cond={k + 1} {wires[k]} x={xs[k]} h={hs[k]} units=m" for k in range(total))
        return f"geometry={self.new('linegeometry', f'nconds={total} nphases={n} {places} reduce=yes')}{earth}"

    def line(self, start: Bus, end: Bus) -> str:
        n, km = len(end.nodes), self.rng.uniform(0.2, 1.5) * (start.kv / 12.47) ** 2 * 1000 / start.kva * 0.4
        unit, per_km = self.rng.choice([("km", 1), ("m", 1000), ("ft", 3281), ("kft", 3.281), ("mi", 0.62)])
        ends, style = f"bus1={start.spec(end.nodes)} bus2={end.spec()}", self.rng.random()
        if style < 0.35:
            values = self.pick(self.matrices(n), self.sequences())
            code = self.new("linecode", f"nphases={n} {self.maybe('basefreq=55', 0.1)}", values, f"units={self.pick('km', 'mi')}")
            return self.new("line", ends, f"linecode={code}", f"length={km * per_km:.5g}", f"units={unit}")
        if style < 0.6:
            return self.new("line", ends, self.conductors(n), f"length={km * per_km:.5g}", f"units={unit}")
        if style < 0.65 and start.grounded:
            return self.new("line", f"{ends} phases={n} switch=yes")
        if style < 0.72:
            ohms = self.pick(f"r={km * 0.2:.4g} x={km:.4g}", f"z=[{km * 0.2:.4g} {km:.4g}] rp=500", f"r={km * 0.1:.4g} lmh={km * 2:.4g}")
            return self.new("reactor", f"phases={n} {ends}", ohms) and ""
        return self.new("line", f"{ends} phases={n}", self.pick(self.matrices(n), self.sequences()), f"length={km:.5g}", self.maybe("units=km"))

    def transformer(self, high: Bus, name: str) -> Bus:
        kva = round(high.kva * self.rng.uniform(0.3, 1))
        extras = [self.maybe(f"%imag={self.number(0, 2)}"), self.maybe("%noloadloss=0.3"), self.maybe("%loadloss=1.2"), self.maybe("ppm=2", 0.1)]
        if len(high.nodes) < 3:
            node, to_neutral = high.nodes[0], high.kv / 3**0.5
            self.new("transformer", f"phases=1 windings=3 buses=[{high.name}.{node} {name}.1.0 {name}.0.2]",
                     f"kvs=[{to_neutral:.5g} 0.12 0.12]", "kvas=[50 50 50]", "%rs=[0.6 1.2 1.2]", "xhl=2 xht=2 xlt=1.4", *extras)
            self.new("load", f"phases=1 bus1={name}.1.2 kv=0.24 kw={self.number(2, 15)}")
            return Bus(name, [1], 0.208, 10)
        kv, first, second = self.rng.choice([4.16, 0.48]), self.pick("wye", "delta"), self.pick("wye", "wye", "delta")
        ratings = [f"conns=[{first} {second}]", f"kvs=[{high.kv} {kv}]", f"kvas=[{kva * 2} {kva * 2}]", f"xhl={self.number(2, 6)}"]
        taps, lead = self.maybe(f"taps=[1 {self.number(0.97, 1.04)}]"), self.maybe("leadlag=lead")
        if (style := self.rng.random()) < 0.25:
            code = self.new("xfmrcode", "phases=3 windings=2", *ratings, *extras, taps)
            self.new("transformer", f"xfmrcode={code}", f"buses=[{high.spec()} {name}]", lead)
        elif style < 0.45:
            count = self.rng.choice([3, 4])
            reactances = "xhl=6 xht=8 xlt=5" if count == 3 else "xscarray=[6 8 9 5 7 6]"
            more = " ".join(f"wdg={k} bus={name}_{k} conn={self.pick('wye', 'delta')} kv=4.16 kva={kva}" for k in range(3, count + 1))
            self.new("transformer", f"windings={count} wdg=1 bus={high.spec()} conn={first} kv={high.kv} kva={kva * 2} "
                     f"wdg=2 bus={name} conn={second} kv={kv} {more}", reactances, lead, *extras)
        else:
            star = self.maybe(".1.2.3.4", 0.2) if second == "wye" else ""
            grounding = star and f"wdg=2 rneut={self.pick('0', '0.01')} xneut={self.pick('0', '0.02')}"
            self.new("transformer", f"buses=[{high.spec()} {name}{star}]", *ratings, *extras, taps, lead, grounding)
        return Bus(name, [1, 2, 3], kv, kva, second == "wye" and (first == "delta" or high.grounded))

    def regulator(self, before: Bus, name: str) -> Bus:
        after, ganged = Bus(name, before.nodes, before.kv, before.kva), len(before.nodes) == 3 and self.rng.random() < 0.5
        for nodes in [before.nodes] if ganged else [[node] for node in before.nodes]:
            kv = before.kv if ganged else round(before.kv / 3**0.5, 4)
            bank = self.new("transformer", f"phases={len(nodes)} buses=[{before.spec(nodes)} {after.spec(nodes)}] kvs=[{kv} {kv}]",
                            "kvas=[3000 3000]", "xhl=0.2", "%loadloss=0.02", self.maybe("wdg=2 numtaps=20", 0.1))
            self.new("regcontrol", f"transformer={bank} winding=2 ptratio={before.kv / 3**0.5 / 0.12:.4g}", f"vreg={self.number(118, 125)}",
                     f"band={self.number(2, 3)}", self.maybe("r=2 x=3 ctprim=150"), self.maybe("ldc_z=2", 0.1), self.maybe(f"delay={self.pick('10', '30')}"),
                     self.maybe("maxtapchange=2", 0.2), self.maybe("vlimit=126", 0.2), self.maybe("inversetime=yes", 0.1), self.maybe("tapnum=3", 0.1),
                     self.maybe(f"ptphase={self.pick('2', 'max', 'min')}") if ganged else "",
                     self.maybe(self.pick("reversible=yes revneutral=yes", "cogen=yes") + " revthreshold=5", 0.15))
        return after

    def connection(self, bus: Bus) -> tuple[str, float]:
        """How a load or generator connects, and its kW."""
        size, nodes = bus.kva * self.rng.uniform(0.02, 0.15), self.rng.sample(bus.nodes, len(bus.nodes))
        options = [f"phases=1 bus1={bus.spec(nodes[:1])} kv={bus.kv / 3**0.5:.5g}"] if bus.grounded else []
        if len(nodes) >= 2:
            options.append(f"phases=1 bus1={bus.spec(nodes[:2])} conn=delta kv={bus.kv}")
            options += [f"phases=2 bus1={bus.spec(nodes[:2])} kv={bus.kv}"] if bus.grounded else []
        if len(nodes) == 3:
            options += [f"bus1={bus.name} kv={bus.kv} conn={conn}" for conn in ("delta", "wye")[: 1 + bus.grounded]] * 2
        return self.rng.choice(options), round(size, 2)

    def load(self, bus: Bus) -> None:
        where, kw = self.connection(bus)
        pf = f"pf={self.pick('', '', '-')}{self.number(0.8, 1)}"
        power = self.rng.choice([[f"kw={kw}", pf], [f"kw={kw}", f"kvar={kw * 0.3:.3g}"], [f"kva={kw}", pf], [f"xfkva={kw}", pf, "allocationfactor=0.8"], [f"kwh={kw * 150:.4g}", pf, "cfactor=3"]])
        model = self.rng.randint(1, 8)
        extra = {4: self.maybe("cvrwatts=0.8 cvrvars=3", 0.5), 8: f"zipv=[0.3 0.3 0.4 0.2 0.1 0.7 {self.pick('0', '0.6')}]"}.get(model, "")
        self.new("load", where, *power, f"model={model}", extra, self.maybe(f"vminpu={self.number(0.8, 1)}"), self.maybe("vmaxpu=1.01"),
                 self.maybe("vlowpu=0.7", 0.1), self.maybe(f"status={self.pick('fixed', 'exempt')}", 0.1))
        if self.rng.random() < 0.1:
            self.new("load", f"like={self.last['load']} {where.split(' kv=')[0]}", self.maybe(f"kw={kw / 2}"))

    def generator(self, bus: Bus) -> None:
        (where, kw), kind = self.connection(bus), self.pick("generator", "pvsystem", "storage")
        vars_ = self.pick(f"pf={self.pick('', '-')}{self.number(0.8, 1)}", f"kvar={kw * self.rng.uniform(-0.6, 0.6):.3g}")
        limits = self.maybe(self.pick("vminpu=1.0", "vmaxpu=0.99"), 0.3)
        if kind == "generator":
            model = self.pick("1", "2", "4", "5", "7", "7 balanced=yes")
            if bus.grounded and "phases" not in where and not self.last.setdefault("holding", "") and self.rng.random() < 0.3:
                self.last["holding"] = self.new(kind, f"{where} kw={kw} model=3 vpu={self.number(0.98, 1.02)} maxkvar={kw} minkvar={-kw} pvfactor=0.01")
            else:
                self.new(kind, where, f"kw={kw}", vars_, f"model={model}", limits, self.maybe("status=fixed", 0.1))
            return
        curve = self.new("xycurve", "npts=3 xarray=[0.1 0.5 1] yarray=[0.85 0.94 0.97]")
        inverter = [vars_, limits, f"kva={kw * self.rng.uniform(0.8, 1.2):.4g}", self.maybe(f"effcurve={curve}"), self.maybe("model=2", 0.1),
                    self.maybe(self.pick("wattpriority=yes", "pfpriority=yes")), self.maybe(f"kvarmax={kw * 0.25:.3g}"), self.maybe("%pminkvarmax=60", 0.1),
                    self.maybe("%pminnovars=30", 0.1), self.maybe("limitcurrent=yes", 0.15), self.maybe("balanced=yes", 0.1), self.maybe("varfollowinverter=yes", 0.1)]
        if kind == "pvsystem":
            self.new(kind, f"{where} pmpp={kw} {' '.join(inverter)}", f"irradiance={self.number(0.1, 1.1)}", self.maybe("%pmpp=70", 0.2))
        else:
            state = self.pick("state=discharging %discharge=70", "state=charging %charge=50", "state=idling", f"kw={kw / 2}", f"kw={-kw / 3:.4g}")
            self.new(kind, f"{where} kwrated={kw} kwhrated={4 * kw} %stored={self.pick('10', '60', '60', '100')} {' '.join(inverter)} {state}")

    def shunt(self, bus: Bus, feeding_line: str) -> None:
        n, kvar = len(bus.nodes), round(bus.kva * self.rng.uniform(0.02, 0.1), 1)
        delta = n == 3 and (not bus.grounded or self.rng.random() < 0.3)
        where = f"phases={n} bus1={bus.spec()} kv={bus.kv if n > 1 else bus.kv / 3**0.5:.5g} conn={'delta' if delta else 'wye'}"
        if not (delta or bus.grounded):
            return
        if (kind := self.rng.random()) < 0.2:
            self.new("reactor", where, f"kvar={kvar}", self.maybe("r=0.5"))
        elif kind < 0.3 and bus.grounded:
            self.new("fault", f"phases=1 bus1={bus.spec(bus.nodes[:1])} r={bus.kv**2 * 1000 / kvar:.4g}")
        elif kind < 0.4 and bus.grounded:
            self.new("isource", f"phases={n} bus1={bus.spec()} amps={kvar / bus.kv / 3:.3g} angle={self.number(-60, 60)}", self.maybe("sequence=neg"))
        else:
            steps = self.maybe(self.pick("numsteps=2", "numsteps=3 states=[1 0 0]", "states=[0]"), 0.5)
            bank = self.new("capacitor", f"{where} kvar={kvar} {self.maybe('harm=4.7', 0.15) if 'num' not in steps else ''} {steps}")
            if feeding_line and self.rng.random() < 0.6:
                ratio = bus.kv * 1000 / 120 / (1 if delta else 3**0.5)
                rule = self.pick("type=voltage onsetting=118 offsetting=125", f"type=kvar onsetting={kvar} offsetting={-kvar}",
                                 "type=current ctratio=1 onsetting=12 offsetting=3", "type=pf onsetting=0.9 offsetting=-0.9", "type=time onsetting=3 offsetting=9")
                self.new("capcontrol", f"capacitor={bank} element=line.{feeding_line} terminal=1 ptratio={ratio:.4g} {rule}", self.maybe("delay=5 delayoff=40"))

    def source(self) -> Bus:
        kv = self.rng.choice([11, 12.47, 24.9])
        impedance = self.pick("mvasc3=200 mvasc1=170", "isc3=8000 isc1=6000 x1r1=6 x0r0=2", "r1=0.1 x1=0.7 r0=0.3 x0=1.5", "z1=[0.1 0.8] z0=[0.2 1.1] z2=[0.12 0.7]",
                              "basemva=50 puz1=[0.02 0.2] puz0=[0.04 0.3]", "model=ideal", "")
        self.lines += ["clear", self.maybe("set defaultbasefrequency=50"), f"new circuit.random bus1=b0 basekv={kv} pu={self.number(0.97, 1.05)} angle={self.pick('0', '30')} {impedance}"]
        self.lines.append(self.maybe(f"set earthmodel={self.pick('carson', 'fullcarson')}"))
        return Bus("b0", [1, 2, 3], kv, 1500)

    def text(self) -> str:
        buses = [self.source()]
        for k in range(1, self.rng.randint(3, 16)):
            parent, name, kind, line = self.rng.choice(buses), f"b{k}", self.rng.random(), ""
            if kind < 0.2 and parent.kv > 5:
                bus = self.transformer(parent, name)
            elif kind < 0.32 and parent.kv > 5:
                bus = self.regulator(parent, name)
            else:
                count = self.rng.choice([1, 2, 3, 3, 3]) if parent.grounded else 3
                bus = Bus(name, sorted(self.rng.sample(parent.nodes, min(count, len(parent.nodes)))), parent.kv, parent.kva, parent.grounded)
                line = self.line(parent, bus)
                if self.rng.random() < 0.15:
                    twin = self.line(parent, bus)
                    self.lines.append(twin and self.pick("", f"open line.{twin} 2", f"open line.{twin} 1 1", f"disable line.{twin}", f"new swtcontrol.{twin} switchedobj=line.{twin} action=open"))
            buses.append(bus)
            for _ in range(self.rng.randint(0, 2)):
                self.load(bus)
            if self.rng.random() < 0.3:
                self.generator(bus)
            if self.rng.random() < 0.3:
                self.shunt(bus, line)
        self.lines += [self.maybe(f"set loadmult={self.number(0.5, 1.5)}"), self.maybe("set genmult=0.6", 0.2), self.maybe("set year=4", 0.1)]
        self.lines += [f"set voltagebases=[{buses[0].kv} 4.16 0.48 0.208] maxcontroliter=200 maxiterations=2000", "calcvoltagebases", self.maybe("solve", 0.7)]
        self.lines.append(self.maybe(self.pick("batchedit load..* model=2", "set loadmult=0.4", "vsource.source.pu=1.0"), 0.3))
        return "\n".join(line for line in self.lines if line) + "\n"
