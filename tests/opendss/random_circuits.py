"""Small random circuits, drawn over elements, connections, properties and awkward names."""

import random

AWKWARD = ("{}", "{}", "B{}x", "o'{}", "{}(a)", "é{}", "a-{}_", "file{}", "{}#2", "x/{}", "{}]")
FOLDERS = ("plain", "feeder (1)", "it's [new]", "a=b, {c}", "Été !")
FOUR_WIRE = (
    "rmatrix=[.37|.05 .37|.05 .05 .37|.05 .05 .05 .37] "
    "xmatrix=[.75|.68 .75|.66 .68 .75|.68 .66 .68 .75]",
    "rmatrix=[.6|0 .6|0 0 .6|0 0 0 .6] xmatrix=[.1|0 .1|0 0 .1|0 0 0 .1] "
    "cmatrix=[0|0 0|0 0 0|0 0 0 0]",
)
MODELS = ("1", "1", "2", "3", "4", "4 cvrwatts=.7 cvrvars=3", "5", "8 zipv=[.2 .3 .5 .6 .5 -.1 0]")


class Circuit:
    """`path` is the script, and `mode` the time mode in which it is meant to be solved."""

    def __init__(self, seed, folder):
        self._random, self._count = random.Random(seed), 0
        self.pick, self.between = self._random.choice, self._between
        self._folder = folder / self.pick(FOLDERS)
        self._folder.mkdir(exist_ok=True)
        self.mode = self.pick(("daily", "daily", "yearly", "duty"))
        self._lines = ["clear", *self.maybe(0.3, "set defaultbasefrequency=50")]
        self._source()
        self._shapes = [self._shape() for _ in range(3)]
        self._buses = ["head"]
        for _ in range(self._random.randint(1, 4)):
            self.pick((self._line, self._line, self._line, self._regulator))()
        for _ in range(self._random.randint(1, 3)):
            self.pick((self._three_wire, self._four_wire, self._split_phase, self._medium))()
        for _ in range(self._random.randint(0, 2)):
            self.pick((self._capacitor, self._tie, self._generator, self._source_shape))()
        self._lines += self.maybe(
            0.3, f"set loadmult={self.between(0.5, 1.2)} totaltime=0 ' a remark"
        )
        self._lines += ["set voltagebases=[12.47 .4 .208] ! kV", "calcv", *self.maybe(0.5, "solve")]
        self.path = self._folder / "circuit.dss"
        self.path.write_text("\n".join(self._lines) + "\n", encoding="utf-8")

    def maybe(self, chance, *texts):
        return list(texts) if self._random.random() < chance else []

    def _between(self, low, high):
        return round(self._random.uniform(low, high), 4)

    def _name(self):
        self._count += 1
        return self.pick(AWKWARD).format(self._count)

    def _new(self, kind, *words):
        name = self._name()
        self._lines.append(f"new {kind}.{name} " + " ".join(words))
        return name

    def _source(self):
        strength = self.pick(("mvasc3=200 mvasc1=210", "r1=.1 x1=.8 r0=.3 x0=2", "model=ideal"))
        self._lines.append(
            f"new circuit.c basekv=12.47 bus1=head pu={self.between(0.99, 1.04)} {strength} "
            f"angle={self.pick((0, 30))}"
        )

    def _values(self, count, low=0.25, high=1.0):
        text = [str(self.between(low, high)) for _ in range(count)]
        if self.maybe(0.3, True):
            name = f"values{self._count}_{len(self._lines)}_{text[0]}.csv"
            (self._folder / name).write_text("\n".join(text) + "\n")
            return f"(file={name})"
        return f"[{' '.join(text)}]"

    def _shape(self):
        count = self.pick((1, 4, 6, 24))
        clock = self.pick((f"interval={24 / count}", "minterval=50", "sinterval=7200"))
        if count == 4 and self.maybe(0.5, True):
            clock = "interval=0 hour=[0 5.5 13 24]"
        words = [f"npts={count} {clock} mult={self._values(count)}"]
        words += self.maybe(0.3, f"qmult={self._values(count)}")
        words += self.maybe(0.1, "interpolation=edge")
        return self._new("loadshape", *words)

    def _follows(self):
        return self.maybe(0.7, f"{self.pick(('daily', self.mode))}={self.pick(self._shapes)}")

    def _source_shape(self):
        shape = self._new("loadshape", f"npts=4 interval=6 mult={self._values(4, 0.98, 1.02)}")
        self._lines.append(f"edit vsource.source {self.pick(('daily', self.mode))}={shape}")

    def _onward(self):
        start, end = self.pick(self._buses), self._name()
        self._buses.append(end)
        return start, end

    def _line(self):
        start, end = self._onward()
        wire = f"r1={self.between(0.1, 0.5)} x1=.4 r0=.7 x0=1.3 c1=10 c0=5"
        length = self.pick(("length=2 units=km", "length=3 units=kft", "switch=y"))
        self._new("line", f"bus1={start} bus2={end}", wire, length)

    def _regulator(self):
        start, end = self._onward()
        kind, leakage = self.pick((("transformer", "xhl=.1"), ("transformer", "xhl=1")))
        name = self._new(kind, f"bus={start} kv=12.47 kva=5000 wdg=2 bus={end} kv=12.47", leakage)
        words = [f"transformer={name} winding=2 vreg={self.between(119, 124)} band=2 ptratio=60"]
        self._new("regcontrol", *words, *self.maybe(0.5, "ctprim=200 r=2 x=3"))

    def _capacitor(self):
        bus = self.pick(self._buses)
        conn = self.pick(("wye", "delta"))
        name = self._new("capacitor", f"bus1={bus} kv=12.47 kvar=300 conn={conn}")
        if self.maybe(0.5, True):
            setting = "type=voltage ptratio=60 on=119 off=126"
            self._new("capcontrol", f"element=capacitor.{name} capacitor={name}", setting)
        self._lines += self.maybe(0.2, f"disable capacitor.{name}")

    def _tie(self):
        if len(self._buses) > 2:
            one, other = self._random.sample(self._buses, 2)
            name = self._new("line", f"bus1={one} bus2={other} length=9 units=km")
            self._lines += self.pick(([], [f"open line.{name} term=2"], [f"disable line.{name}"]))

    def _generator(self):
        place = f"bus1={self.pick(self._buses)} kv=12.47"
        self._new("generator", place, f"kw={self.between(20, 200)} pf=.95", *self._follows())

    def _customer(self, place, kw):
        power = self.pick((f"pf={self.pick((0.9, -0.95, 1))}", f"kvar={kw / 4}"))
        words = [place, f"kw={kw} {power} model={self.pick(MODELS)}"]
        words += self.maybe(0.3, f"status={self.pick(('fixed', 'exempt'))}")
        words += self.maybe(0.5, "vminpu=.8 vmaxpu=1.2")
        if self.maybe(0.15, True):
            q = self.maybe(0.4, f"qmult={self._values(4, 0, kw / 4)}")
            mult = f"npts=4 interval=6 useactual=y mult={self._values(4, 0, kw)}"
            words.append(f"{self.mode}={self._new('loadshape', mult, *q)}")
        else:
            words += self._follows()
        self._new("load", *words)
        if self.maybe(0.4, True):
            words = [place, f"kva={kw} pmpp={self.pick((kw, 0.9 * kw))}", *self._follows()]
            words += self.maybe(0.3, "%pmpp=60") + self.maybe(0.3, "irradiance=.9")
            if self.maybe(0.2, True):
                curve = self._new("xycurve", "npts=3 xarray=[.1 .4 .8] yarray=[.86 .93 .97]")
                words.append(f"effcurve={curve}")
            if self.maybe(0.2, True):
                curve = self._new("xycurve", "npts=2 xarray=[0 75] yarray=[1.1 .8]")
                heat = self._new("tshape", "npts=4 interval=6 temp=[10 50 35 15]")
                words.append(f"p-tcurve={curve} t{self.mode}={heat}")
            self._new("pvsystem", *words)

    def _medium(self):
        bus = self.pick(self._buses)
        place = self.pick(
            (
                f"bus1={bus} kv=12.47",
                f"bus1={bus} kv=12.47 conn=delta",
                f"bus1={bus}.2 phases=1 kv=7.2",
                f"bus1={bus}.1.3 phases=1 kv=12.47 conn=delta",
                f"bus1={bus}.1.3 phases=2 kv=12.47",
            )
        )
        self._customer(place, self.between(100, 900))

    def _station(self, low, conns):
        kvas = self.pick(("kvas=[400 400]", "kvas=[400 250]"))
        words = f"conns=[{conns}] kvs=[12.47 .4] {kvas} xhl=4 %imag={self.pick((0, 1))}"
        self._new("transformer", f'buses="{self.pick(self._buses)} {low}"', words)

    def _three_wire(self):
        bus = self._name()
        self._station(bus, self.pick(("delta delta", "wye delta", "delta wye")))
        for _ in range(2):
            place = self.pick((f"bus1={bus}", f"bus1={bus}.2.3 phases=1"))
            self._customer(f"{place} conn=delta kv=.4", self.between(10, 60))

    def _four_wire(self):
        bus, house, earthing = self._name(), self._name(), self.pick(("solid", "ohms", "none"))
        wires = f"{bus}.1.2.3.{0 if earthing == 'solid' else 4}"
        self._station(wires, "delta wye")
        if earthing == "ohms":
            self._new("reactor", f"phases=1 bus1={bus}.4 r={self.pick((0.5, 10))} x=0")
        wire = self.pick(FOUR_WIRE)
        self._new("line", f"phases=4 bus1={wires} bus2={house}.1.2.3.4 {wire} length=.15")
        for phase in self._random.sample((1, 2, 3), 2):
            self._customer(f"bus1={house}.{phase}.4 phases=1 kv=.23", self.between(2, 12))

    def _split_phase(self):
        bus, house = self._name(), self._name()
        buses = f'buses="{self.pick(self._buses)}.{self.pick((1, 2, 3))} {bus}.1.0 {bus}.0.2"'
        size = "kvs=[7.2 .12 .12] kvas=[50 50 50] %rs=[.6 1.2 1.2] xhl=2 xht=2 xlt=1.4"
        self._new("transformer", "phases=1 windings=3", buses, size)
        self._new("line", f"phases=2 bus1={bus}.1.2 bus2={house}.1.2 r1=.02 x1=.005 r0=.05 x0=.01")
        for place in self._random.sample((".1 kv=.12", ".2 kv=.12", ".1.2 kv=.24"), 2):
            self._customer(f"phases=1 bus1={house}{place}", self.between(1, 6))
