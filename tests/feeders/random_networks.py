"""Small pandapower networks, drawn over elements, switches, options and awkward names."""

import numpy as np
import pandapower as pp

NAMES = [
    None,
    "",
    " ",
    "1",
    "2",
    "0",
    "a",
    "A",
    "line 1",
    "Switch 0",
    "x.1",
    "é (ü)",
    'q"t',
    "a-b",
    7,
]
OPTIONS = {
    "trafo_model": "pi",
    "calculate_voltage_angles": False,
    "voltage_depend_loads": False,
    "consider_line_temperature": True,
    "neglect_open_switch_branches": True,
    "trafo3w_losses": "star",
    "switch_rx_ratio": 0.5,
    "algorithm": "iwamoto_nr",
    "max_iteration": 25,
    "enforce_q_lims": True,
    "enforce_p_lims": True,
    "distributed_slack": True,
}
POWER_MW = {20.0: 0.8, 10.0: 0.2, 0.4: 0.02}


class Draw:
    def __init__(self, seed, empty):
        self.rng, self.net, self._count = np.random.default_rng(seed), empty, 0
        self._awkward = self.chance(0.5)

    def chance(self, p):
        return bool(self.rng.random() < p)

    def one_of(self, items):
        return items[self.rng.integers(len(items))]

    def between(self, low, high):
        return float(self.rng.uniform(low, high))

    def identity(self, table):
        """A name, and an index that is neither consecutive nor in order."""
        self._count += 1
        name = self.one_of(NAMES) if self._awkward else f"{table} no. {self._count}"
        free = np.setdiff1d(np.arange(60), self.net[table].index)
        return {"name": name, "index": int(self.one_of(free))}

    def network(self):
        net = self.net
        net.sn_mva, net.f_hz = self.one_of([0.1, 1.0, 100.0]), self.one_of([50.0, 60.0])
        head = self.bus(20.0)
        if self.chance(0.1):
            pp.create_gen(net, head, 0, self.between(0.98, 1.04), slack=True, slack_weight=1)
        else:
            pp.create_ext_grid(net, head, self.between(0.98, 1.04), self.one_of([0, 0, 25]))
        self.line(head, self.bus(20.0), in_service=True)
        zones = dict.fromkeys(net.bus.index, head)
        """Buses that no transformer divides, so that a tie among them shifts no phase."""
        for _ in range(self.rng.integers(2, 8)):
            self.grow(self.one_of(list(zones)), zones)
        radial = set(net.switch.index)
        for _ in range(self.rng.integers(1, 3)):
            one = self.one_of(list(zones))
            if others := [bus for bus in zones if zones[bus] == zones[one] and bus != one]:
                self.tie(one, self.one_of(others))
        self.tie_switches = sorted(set(net.switch.index) - radial)
        for bus in zones:
            self.equip(bus, POWER_MW[net.bus.vn_kv[bus]])
        if self.chance(0.1):
            net.bus.loc[self.one_of(list(zones)[2:]), "in_service"] = False
        net.line["temperature_degree_celsius"], net.line["alpha"] = self.between(20, 80), 4e-3
        net.user_pf_options = {key: value for key, value in OPTIONS.items() if self.chance(0.04)}
        return net

    def bus(self, kv):
        return pp.create_bus(self.net, kv, **self.identity("bus"))

    def grow(self, parent, zones):
        kv, kind = self.net.bus.vn_kv[parent], self.rng.random()
        if kv == 20 and kind < 0.2:
            zones |= {low: low for low in [self.transformer(parent)]}
        elif kv == 20 and kind < 0.28:
            zones |= {low: low for low in self.three_windings(parent)}
        else:
            zones[child := self.bus(kv)] = zones[parent]
            if kind > 0.85:
                self.switch(parent, child, "b", closed=self.chance(0.95))
            elif kind > 0.78:
                r, x = (self.between(0.002, 0.01) for _ in range(2))
                pp.create_impedance(
                    self.net, parent, child, r, x, POWER_MW[kv], **self.identity("impedance")
                )
            else:
                self.line(*self.rng.permutation([parent, child]), in_service=self.chance(0.97))

    def tie(self, one, other):
        if self.chance(0.3):
            self.switch(one, other, "b", closed=self.chance(0.4))
        else:
            self.line(one, other, in_service=self.chance(0.8), closed=0.5)

    def switch(self, bus, element, kind, closed):
        ohm = self.one_of([0, 0, 0.01]) if kind == "b" else 0
        pp.create_switch(self.net, bus, element, kind, closed, z_ohm=ohm, **self.identity("switch"))

    def line(self, one, other, in_service, closed=1.0):
        is_low = self.net.bus.vn_kv[one] < 1
        index = pp.create_line_from_parameters(
            self.net,
            one,
            other,
            length_km=self.between(0.02, 0.15) if is_low else self.between(0.2, 4),
            r_ohm_per_km=self.between(0.1, 0.6),
            x_ohm_per_km=0.0 if self.chance(0.03) else self.between(0.07, 0.4),
            c_nf_per_km=self.one_of([0, 10, 300]),
            g_us_per_km=self.one_of([0, 0, 2]),
            max_i_ka=self.between(0.1, 0.4),
            df=self.one_of([1, 0.8]),
            parallel=self.one_of([1, 1, 2]),
            in_service=in_service,
            **self.identity("line"),
        )
        for bus in (one, other):
            if self.chance(0.5):
                self.switch(bus, index, "l", closed=self.chance(closed))

    def taps(self, sides):
        return {
            "tap_side": self.one_of(sides),
            "tap_neutral": 0,
            "tap_min": -2,
            "tap_max": 2,
            "tap_pos": int(self.rng.integers(-2, 3)),
            "tap_step_percent": 1.5,
            "tap_step_degree": self.one_of([0, 0, 5]),
            "tap_changer_type": self.one_of(["Ratio", "Symmetrical", None]),
        }

    def transformer(self, high):
        low, shift = self.bus(0.4), self.one_of([0, 30, 150])
        for number in range(self.one_of([1, 1, 2])):
            index = pp.create_transformer_from_parameters(
                *(self.net, high, low, 0.4, self.one_of([20, 21]), self.one_of([0.4, 0.41])),
                *(1.2, self.between(4, 6), self.one_of([0, 1]), 0.3, shift),
                df=self.one_of([1, 0.9]),
                parallel=self.one_of([1, 2]),
                in_service=not number or self.chance(0.6),
                **self.taps(["hv", "lv"]),
                **self.identity("trafo"),
            )
            if self.chance(0.5):
                self.switch(self.one_of([high, low]), index, "t", not number or self.chance(0.5))
        return low

    def three_windings(self, high):
        middle, low = self.bus(10.0), self.bus(0.4)
        index = pp.create_transformer3w_from_parameters(
            *(self.net, high, middle, low, 20, 10, 0.4, 2, 1.5, 1, 6, 5, 7, 0.3, 0.3, 0.4, 1, 0.1),
            shift_lv_degree=self.one_of([0, 150]),
            **self.taps(["hv", "mv", "lv"]),
            **self.identity("trafo3w"),
        )
        if self.chance(0.3):
            self.switch(low, index, "t3", closed=self.chance(0.5))
        return middle, low

    def equip(self, bus, mw):
        net = self.net

        def usual(table):
            scaling = self.one_of([1, 1, 0.5, 0])
            return {"scaling": scaling, "in_service": self.chance(0.9), **self.identity(table)}

        def power():
            return self.between(0, mw), self.between(-0.3, 0.4) * mw

        for _ in range(self.one_of([0, 1, 1, 2])):
            shares = {
                f"const_{part}_percent": self.between(0, 50) for part in ("z_p", "i_p", "z_q")
            }
            pp.create_load(
                net, bus, *power(), **shares if self.chance(0.04) else {}, **usual("load")
            )
        if self.chance(0.4):
            sn_mva, kind = self.one_of([np.nan, 1.2 * mw]), self.one_of(["PV", "WP", None])
            limits = {"max_p_mw": mw / 2, "max_q_mvar": 0.0}
            pp.create_sgen(net, bus, *power(), sn_mva, type=kind, **limits, **usual("sgen"))
        if self.chance(0.15):
            pp.create_storage(net, bus, self.between(-mw, mw), 2 * mw, **usual("storage"))
        if self.chance(0.15):
            pp.create_shunt(net, bus, -mw / 3, mw / 100, step=self.one_of([0, 1, 2]), max_step=2)
        if self.chance(0.05):
            pp.create_ward(net, bus, *power(), *power())
        if self.chance(0.05):
            pp.create_motor(net, bus, mw / 2, 0.85, efficiency_percent=92, loading_percent=70)
        if self.chance(0.05):
            pp.create_asymmetric_load(net, bus, mw / 3, mw / 5, 0, mw / 10)
