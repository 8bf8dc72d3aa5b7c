"""Seeded random feeders with inverters, batteries, machines and their controls, as snapshots or as time series."""

import math

from random_feeder import Feeder

TIGHT = "voltagechangetolerance=1e-8 varchangetolerance=1e-7 activepchangetolerance=1e-7"


class ControlledFeeder(Feeder):
    """A short trunk with a few of the classes that `Feeder` lacks. With `mode`, it ends in a time series."""

    def __init__(self, seed: int, is_series: bool) -> None:
        super().__init__(seed)
        self.mode = self.pick("daily", "daily", "yearly", "duty") if is_series else ""
        self.step = self.rng.choice([5, 10, 30] if self.mode == "duty" else [900, 3000, 3600, 7200])
        self.steps = self.rng.randint(12, 30)

    def shape(self, low: float, high: float, kind: str = "loadshape", values: str = "mult") -> str:
        """A wave with some noise, at a fixed interval or with its own hours."""
        count, turn = self.rng.randint(6, 14), self.rng.uniform(0, 6)
        wave = [0.5 + 0.45 * math.sin(turn + 2 * math.pi * k / count) + self.rng.uniform(-0.1, 0.1) for k in range(count)]
        text = f"{values}=[{' '.join(f'{low + (high - low) * min(max(x, 0), 1):.4g}' for x in wave)}]"
        seconds = self.step * self.rng.choice([1, 1, 2, 1.3])
        if kind != "loadshape":
            return self.new(kind, f"npts={count} sinterval={seconds} {text}")

        hours = " ".join(f"{(k + self.rng.uniform(0, 0.6) * (k > 0)) * seconds / 3600:.6g}" for k in range(count))
        clock = self.pick(f"sinterval={seconds}", f"minterval={seconds / 60}", f"interval=0 hour=[{hours}]")
        reactive = self.maybe(f"qmult=[{' '.join(self.number(0.3 * high, high) for _ in wave)}]", 0.15)
        return self.new(kind, f"npts={count} {clock} {text} {reactive}", self.maybe("interpolation=edge", 0.1))

    def follows(self, low: float, high: float, chance: float = 0.85) -> str:
        return self.maybe(f"{self.pick('daily', self.mode)}={self.shape(low, high)}", chance) if self.mode else ""

    def curve(self, xs: str, ys: str) -> str:
        return self.new("xycurve", f"npts={len(xs.split())} xarray=[{xs}] yarray=[{ys}]")

    def place(self) -> str:
        bus, phase = self.pick("mid", "far"), self.rng.randint(1, 3)
        return self.pick(f"bus1={bus} kv=12.47", f"bus1={bus} kv=12.47 conn=delta", f"phases=1 bus1={bus}.{phase} kv=7.2")

    def inverter(self, kw: float) -> list[str]:
        efficiency = self.curve("0.1 0.5 1", "0.87 0.94 0.97")
        return [
            f"kva={kw * self.rng.uniform(0.95, 1.3):.4g}", self.maybe(f"effcurve={efficiency}"), self.maybe("vmaxpu=1.2", 0.8),
            self.maybe(self.pick("wattpriority=yes", "pfpriority=yes")), self.maybe(f"kvarmax={kw * 0.4:.3g}"),
            self.maybe(f"kvarmaxabs={kw * 0.3:.3g}", 0.2), self.maybe("%cutin=12 %cutout=8"), self.maybe("varfollowinverter=yes", 0.2),
            self.maybe("%pminnovars=15", 0.1), self.maybe(self.pick("pf=0.95", "pf=-0.9", f"kvar={-0.2 * kw:.3g}"), 0.2),
        ]

    def solar(self) -> str:
        where = self.place()
        kw = round(self.rng.uniform(600, 2200) / (3 if "phases" in where else 1))
        derating = self.curve("0 25 75", "1.15 1 0.8")
        warmth = self.mode and self.maybe(f"p-tcurve={derating} tdaily={self.shape(5, 60, 'tshape', 'temp')}")
        return self.new("pvsystem", f"{where} pmpp={kw}", *self.inverter(kw), f"irradiance={self.number(0.5, 1.05)}",
                        self.maybe("%pmpp=85", 0.15), self.follows(0, 1), warmth, self.maybe("dutystart=0.01", 0.1))

    def battery(self, is_free: bool) -> str:
        where, kw = self.place(), round(self.rng.uniform(150, 500))
        kwh = kw * self.step / 3600 * self.rng.uniform(2, 6)
        state = self.pick("", "state=discharging %discharge=70", "state=charging %charge=50")
        triggers = f"dischargetrigger=0.9 chargetrigger=0.7 {self.maybe('timechargetrig=-1', 0.5)}"
        dispatch = self.pick("", "dispmode=external", f"dispmode=follow {self.follows(-1, 1, 1)}", f"{triggers} {self.follows(0.4, 1.2, 1)}",
                             f"dispmode=loadlevel {triggers}", "dispmode=price dischargetrigger=40 chargetrigger=22")
        return self.new("storage", f"{where} kwrated={kw} kwhrated={kwh:.4g} %stored={self.number(25, 100)}", *self.inverter(kw),
                        self.maybe("%effcharge=95 %effdischarge=85"), self.maybe("%idlingkw=2"), self.maybe("%reserve=30"),
                        self.maybe("%kwrated=80", 0.1), *([state, dispatch] if is_free else []))

    def inverter_control(self, members: list[str]) -> None:
        volt_var = f"vvc_curve1={self.curve('0.5 0.93 0.99 1.01 1.07 1.5', '1 1 0 0 -1 -1')} {self.maybe('hysteresis_offset=-0.01', 0.2)}"
        volt_watt = f"voltwatt_curve={self.curve('0.5 1.02 1.1 1.5', '1 1 0.2 0.2')}"
        volt_watt += self.maybe(f" voltwattch_curve={self.curve('0.5 0.93 1.02 1.5', '0.1 0.1 1 1')}")
        volt_watt += self.maybe(f" voltwattyaxis={self.pick('pmpppu', 'pctpmpppu', 'kvaratingpu')}", 0.5)
        dynamic = f"dbvmin=1 dbvmax=1.005 argralowv=8 argrahiv=6 dynreacavgwindowlen={3 * self.step}s"
        mode = self.pick(
            f"mode=voltvar {volt_var}", f"mode=voltvar {volt_var}", f"mode=voltwatt {volt_watt}", f"combimode=vv_vw {volt_var} {volt_watt}",
            f"mode=dynamicreaccurr {dynamic}", f"combimode=vv_drc {volt_var} {dynamic}",
            f"mode=wattpf wattpf_curve={self.curve('0 0.5 1', '-1 -1 -0.88')}", f"mode=wattvar wattvar_curve={self.curve('0 0.3 1', '0 0 -0.6')}")
        rate = self.pick(f"rateofchangemode=lpf lpftau={self.step}", f"rateofchangemode=risefall risefalllimit={0.3 / self.step:.3g}")
        self.new("invcontrol", self.maybe(f"derlist=[{' '.join(members[:1])}]"), mode, self.maybe("refreactivepower=varmax", 0.5),
                 self.maybe(TIGHT, 0.6 if self.mode else 1), self.maybe("deltaq_factor=0.3 deltap_factor=0.3", 0.7),
                 self.maybe(f"monvoltagecalc={self.pick('min', 'max')}", 0.2), self.maybe("monbus=[mid.1 mid.2.3] monbusesvbase=[7200 12470]", 0.15),
                 self.mode and self.maybe(rate, 0.2), self.maybe(f"voltage_curvex_ref={self.pick('avg', 'ravg')} avgwindowlen={2 * self.step}", 0.15))

    def adaptive_control(self) -> None:
        self.new("expcontrol", f"vreg={self.pick('1', '1.02', '0')} slope={self.number(5, 15)} deltaq_factor=0.25",
                 f"vregtau={self.pick('0', str(3 * self.step))}", self.maybe("qbias=-0.1"), self.maybe("qmaxlead=0.3 qmaxlag=0.2"),
                 self.maybe("preferq=yes"), self.maybe(f"tresponse={2 * self.step}"), self.maybe("vregmin=0.99 vregmax=1.03"))

    def fleet_control(self, names: list[str]) -> None:
        hour = lambda: f"{self.rng.randint(1, 10) * self.step / 3600:.6g}"
        discharge = self.pick(
            f"modedischarge=peakshave kwtarget={self.number(900, 1500)}", f"modedischarge=i-peakshave kwtarget={self.number(0.05, 0.07)}",
            f"modedischarge=follow kwtarget=1000 timedischargetrigger={hour()}", "modedischarge=support kwtarget=-1100",
            f"modedischarge=time timedischargetrigger={hour()} %ratekw=60", f"modedischarge=loadshape {self.follows(-0.9, 0.9, 1)}",
            f"modedischarge=schedule timedischargetrigger={hour()} tup={hour()} tflat={hour()} tdn={hour()} %ratekw=40")
        charge = self.pick(f"modecharge=time timechargetrigger={hour()} %ratecharge=45", f"modecharge=peakshavelow kwtargetlow={self.number(500, 850)}",
                           "modecharge=i-peakshavelow kwtargetlow=0.04", "")
        listed = f"elementlist=[{' '.join(names)}] weights=[{' '.join(self.number(1, 3) for _ in names)}]"
        self.new("storagecontroller", f"element=line.trunk {discharge} {charge}", self.maybe(listed), self.maybe("%kwband=5"),
                 self.maybe(f"monphase={self.pick('avg', 'min', '2')}", 0.5), self.maybe("dispfactor=0.8", 0.2), self.maybe("resetlevel=0.5"))

    def switched(self) -> None:
        """A regulator before the spur, and a capacitor at its end."""
        if self.rng.random() < 0.4:
            self.lines.append("edit line.spur bus1=boosted")
            bank = self.pick("transformer xhl=0.1 kvs=[12.47 12.47]", "transformer xhl=0.1 kvs=[12.47 12.47]", "autotrans xhx=0.2 kvs=[12.47 11.9]").split(" ", 1)
            name = self.new(bank[0], f"buses=[mid boosted] {bank[1]} kvas=[5000 5000] %loadloss=0.01")
            self.new("regcontrol", f"transformer={name} winding=2 ptratio=60 vreg={self.number(119, 124)} band={self.number(1.2, 2.5)}",
                     self.maybe("r=3 x=4 ctprim=100"), self.maybe(f"delay={self.pick('8', '25')} tapdelay={self.pick('2', '12')}", 0.6),
                     self.maybe("inversetime=yes", 0.1), self.maybe(self.pick("cogen=yes", "reversible=yes revneutral=yes") + " revdelay=20", 0.2))
        if self.rng.random() < 0.4:
            bank = self.new("capacitor", f"bus1=far kv=12.47 kvar=240 {self.maybe('numsteps=2')}")
            on = self.rng.randint(1, 9) * self.step / 3600
            rule = self.pick("type=voltage ptratio=60 onsetting=119 offsetting=124", "type=kvar onsetting=280 offsetting=-40",
                             "type=current ctratio=1 onsetting=65 offsetting=40", f"type=time onsetting={on:.5g} offsetting={self.pick(f'{2.2 * on:.5g}', f'{0.4 * on:.5g}')}",
                             f"type=follow controlsignal={self.new('loadshape', f'npts=5 sinterval={2 * self.step} mult=[1 0 0 1 0]')}")
            self.new("capcontrol", f"capacitor={bank} element=line.trunk {rule}", self.maybe("delay=5 delayoff=12 deadtime=40", 0.6))

    def machine(self) -> None:
        kw = self.rng.uniform(-400, 500)
        self.new("indmach012", f"bus1={self.pick('mid', 'far')} kv=12.47 kw={kw:.4g} kva={abs(kw) * 1.4 + 50:.4g}", self.maybe("conn=wye"),
                 self.maybe("purs=0.01 puxm=3 puxr=0.1"), self.maybe("slipoption=fixed slip=0.005", 0.2), self.follows(0.4, 1))

    def autotransformer(self) -> None:
        one, third = self.rng.random() < 0.3, self.rng.random() < 0.4
        kvs, nodes = ("19.9 7.2 2.4", ".2") if one else ("34.5 12.47 4.16", "")
        count = 2 + third
        take = lambda words: " ".join(words.split()[:count])
        self.new("autotrans", f"phases={1 if one else 3} windings={count} buses=[{take(f'high{nodes} mid{nodes} third')}] kvs=[{take(kvs)}]",
                 f"conns=[{take('s w ' + ('w' if one else self.pick('w', 'd')))}]", f"kvas=[{take('4000 4000 900')}]", f"xhx={self.number(4, 8)} xht=20 xxt=13",
                 self.maybe(f"taps=[{take('1.03 0.99 1')}]"), self.maybe("%imag=0.4 %noloadloss=0.1"), self.maybe(f"%rs=[{take('0.2 0.3 0.5')}]"))
        self.new("load", f"phases=1 bus1=high.2 kv=19.9 kw={self.number(50, 300)}")

    def allocation(self) -> None:
        for _ in range(3):
            self.new("load", self.place(), self.pick("xfkva=300", "kwh=30000", "kwh=20000 cfactor=3", "xfkva=200 allocationfactor=0.8"), "pf=0.93")
        self.new("energymeter", f"element=line.trunk peakcurrent=[{' '.join(self.number(80, 130) for _ in range(3))}]")
        if self.rng.random() < 0.5:
            self.new(self.pick("sensor", "sensor", "energymeter"), "element=line.spur")
            values = self.pick("currents=[40 35 45]", "kws=[250 280 300] kvars=[90 80 100]") if "sensor" in self.lines[-1] else "peakcurrent=[40 35 45]"
            self.lines.append(f"~ {values}")
        self.lines += [self.maybe("set numallociterations=4"), "set voltagebases=[12.47]", "calcv", "allocateloads"]

    def text(self) -> str:
        self.lines += [
            "clear", f"new circuit.random bus1=head basekv=12.47 pu={self.number(1, 1.04)} mvasc3=150 mvasc1=130",
            "set tolerance=1e-10 maxiterations=500 maxcontroliter=200", "new linecode.wire r1=0.38 x1=0.45 r0=0.9 x0=1.4 c1=9 c0=4 units=km",
            f"new line.trunk bus1=head bus2=mid linecode=wire length={self.number(2, 5)} units=km",
            f"new line.spur bus1=mid bus2=far linecode=wire length={self.number(2, 6)} units=km",
        ]
        for kw in (900, 300, 150):
            where = "bus1=mid kv=12.47" if kw > 500 else self.place()
            actual = self.mode and self.maybe(f"{self.mode}={self.shape(0.3 * kw, kw)}", 0.15)
            self.lines.append(actual and self.lines.pop() + " useactual=yes")
            self.new("load", f"{where} kw={kw} pf={self.number(0.88, 0.98)} model={self.pick('1', '1', '2', '4', '5', '6')}",
                     actual or self.follows(0.3, 1.5), self.maybe(f"status={self.pick('fixed', 'exempt')}", 0.15))

        kind = self.pick("inverter", "inverter", "inverter", "adaptive", "battery", "fleet", "fleet", "other", "other")
        if kind == "inverter":
            members = [f"pvsystem.{self.solar()}"] + [self.pick("pvsystem", "storage") for _ in range(self.rng.randint(0, 1))]
            members[1:] = [f"{own}.{self.solar() if own == 'pvsystem' else self.battery(True)}" for own in members[1:]]
            self.inverter_control(members)
        elif kind == "adaptive":
            self.solar()
            self.adaptive_control()
        elif kind == "battery":
            self.solar()
            self.battery(True)
        elif kind == "fleet":
            self.fleet_control([self.battery(False) for _ in range(self.rng.randint(1, 2))])
        else:
            self.rng.choice([self.machine, self.autotransformer, self.allocation])()
            dispatch = self.maybe(self.pick("dispmode=loadlevel dispvalue=0.8", "dispmode=price dispvalue=30"), 0.4)
            self.new("generator", f"{self.place()} kw=200 pf=0.95 model={self.pick('1', '2', '4')}", self.follows(0, 1), dispatch)
        self.switched()

        self.lines += [self.maybe("set loadmult=0.8", 0.2), "set voltagebases=[34.5 12.47 4.16]", "calcv"]
        if self.mode:
            self.lines += [self.maybe(f"edit vsource.source {self.follows(0.99, 1.04, 1)}", 0.2), self.maybe("solve")]
            self.lines.append(f"set pricecurve={self.shape(10, 55, 'priceshape', 'price')}")
            self.lines.append(f"set mode={self.mode} stepsize={self.step} number={self.steps} {self.maybe('hour=17', 0.2)}")
            self.lines.append(self.maybe(f"set controlmode={self.pick('time', 'static', 'off')}", 0.25))
        return "\n".join([line for line in self.lines if line] + ["solve", ""])
