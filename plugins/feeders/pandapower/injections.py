"""A network's loads, static generators and storage."""

from collections import defaultdict
from typing import Any

import numpy as np

import cosim

from ...messages import Notes
from ...reading import Fields, columns
from .engine import Model
from .settings import in_service
from .simbench import Profiles

_ROUNDING = 1e-3
"""A share of the rating by which a generator's power may lie outside its range, unremarked."""
_USUAL_SOC_PERCENT = 50


class Injections:
    """Gathers the tables of `Feeder.build`. Each element is named as in "load 3"."""

    def __init__(self, net: Any, model: Model, profiles: Profiles, notes: Notes) -> None:
        self._net, self._model, self._profiles, self._notes = net, model, profiles, notes
        self._rows: dict[str, list[Fields]] = defaultdict(list)
        self._own: dict[str, dict[str, Any]] = defaultdict(dict)
        self.der_kva: list[complex] = []
        """What each inverter gives in the network as it stands."""

    def add_all(self, sgens_are_fixed: bool) -> None:
        for load in self._supplied("load"):
            self._add_consumer(load)
        for at, mva in enumerate(self._model.held_mva):
            if mva:
                self._add_load(f"at {self._model.conductors[at]}", at, 1000 * mva, fixed=True)
        for sgen in self._supplied("sgen"):
            if sgens_are_fixed:
                self._add_fixed("sgen", sgen, -_kva(sgen))
            else:
                self._add_inverter(sgen)
        for storage in self._supplied("storage"):
            self._add_fixed("storage", storage, _kva(storage))
            self._add_battery(storage)

    def tables(self) -> dict[str, Any]:
        own = self._own | {"shapes": self._profiles.shapes, "solar_notes": self._notes.solar}
        return {
            "loads": cosim.Loads(**columns(self._rows["loads"])),
            "ders": cosim.Inverters(**columns(self._rows["ders"])),
            "storage": cosim.Storage(**columns(self._rows["storage"])),
            "own": cosim.OwnSeries(**own),  # type: ignore[arg-type]
        }

    def _supplied(self, table: str) -> list[Any]:
        rows = self._net[table].loc[in_service(self._net, table)].itertuples()
        return [row for row in rows if row.bus in self._model.at]

    def _add_load(
        self, name: str, at: int, kva: complex, exponent: int = 0, fixed: bool = False
    ) -> None:
        powers = {"p_kw": kva.real, "q_kvar": kva.imag}
        exponents = {"p_exponent": exponent, "q_exponent": exponent}
        self._rows["loads"].append(
            {"names": name, "plus": at, "fixed": fixed, **powers, **exponents}
        )

    def _add_consumer(self, load: Any) -> None:
        """A voltage-dependent load becomes up to three: constant power, current and impedance."""
        depends = bool(self._net.user_pf_options.get("voltage_depend_loads", True))
        z = depends * np.array([load.const_z_p_percent, load.const_z_q_percent]) / 100
        i = depends * np.array([load.const_i_p_percent, load.const_i_q_percent]) / 100
        whole, p_shape, q_shape = _kva(load), *self._profiles.of_load(load)
        for exponent, (ending, share) in enumerate((("", 1 - z - i), (".i", i), (".z", z))):
            if share.any():
                name, kva = f"load {load.Index}{ending}", complex(*share * [whole.real, whole.imag])
                self._add_load(name, self._model.at[load.bus], kva, exponent)
                self._own["load_names"][name] = (_own_name(load), str(load.Index))
                self._own["load_p_kw"][name] = kva.real, p_shape
                self._own["load_q_kvar"][name] = kva.imag, q_shape

    def _add_fixed(self, table: str, element: Any, kva: complex) -> None:
        name = f"{table} {element.Index}"
        self._add_load(name, self._model.at[element.bus], kva, fixed=True)
        self._own["load_names"][name] = (_own_name(element),)
        self._own["load_p_kw"][name] = kva.real, self._profiles.of(table, element)

    def _add_inverter(self, sgen: Any) -> None:
        name, note, kva = f"sgen {sgen.Index}", self._notes.add, _kva(sgen)
        if not np.isfinite(kva):
            raise cosim.InputError(f"{name} is not a number. Give its p_mw, q_mvar and scaling")
        if not (sgen.sn_mva > 0 or sgen.p_mw > 0):
            note("these have neither sn_mva nor p_mw above zero, and are left out", name)
            return
        rating_kva = 1000 * (sgen.sn_mva if sgen.sn_mva > 0 else sgen.p_mw)
        shape = self._profiles.of("sgen", sgen)
        share = kva.real / rating_kva * self._profiles.span(shape)
        if isinstance(sgen.type, str) and sgen.type.lower() not in ("", "pv", "wye", "delta"):
            self._notes.add_solar("these are not marked PV, but follow the sun", name)
        if not sgen.sn_mva > 0:
            note("these have no sn_mva, so p_mw is their rating", name)
        if sgen.scaling != 1:
            self._notes.add_solar("the sun replaces the scaling of", name)
        if sgen.q_mvar:
            note('unless sgens = "fixed", the controller sets Q in place of the q_mvar of', name)
        if share.min() < -_ROUNDING or share.max() > 1 + _ROUNDING:
            note("their own power is cut to lie between 0 and the rating of", name)
        at = self._model.at[sgen.bus]
        self._rows["ders"].append({"names": name, "plus": at, "rating_kva": rating_kva})
        self._own["inverter_names"][name] = (_own_name(sgen), str(sgen.Index))
        self._own["p_available_kw"][name] = kva.real, shape
        self.der_kva.append(kva)

    def _add_battery(self, storage: Any) -> None:
        """One with no rating can only be a load."""
        limits_mw = [abs(getattr(storage, key, 0) or 0) for key in ("p_mw", "min_p_mw", "max_p_mw")]
        rating_mva = storage.sn_mva if storage.sn_mva > 0 else np.nanmax(limits_mw)
        name = f"storage {storage.Index}"
        if not rating_mva > 0:
            self._notes.add("these have no sn_mva, so cannot become batteries", name)
            return
        efficiency = _number(getattr(storage, "efficiency_percent", None), 100)
        capacity_mwh = _number(storage.max_e_mwh, 0)
        soc_min = _number(storage.min_e_mwh, 0) / (capacity_mwh or np.inf)
        self._rows["storage"].append(
            {
                "names": name,
                "plus": self._model.at[storage.bus],
                "rating_kva": 1000 * rating_mva,
                "capacity_kwh": 1000 * capacity_mwh,
                "soc": max(soc_min, _number(storage.soc_percent, _USUAL_SOC_PERCENT) / 100),
                "soc_min": soc_min,
                "efficiency": efficiency if efficiency <= 1 else efficiency / 100,  # As SimBench.
            }
        )

    def note_shared_dependence(self) -> None:
        """pandapower gives all the power at a bus the mean voltage dependence of its loads."""
        dependent = {row["plus"] for row in self._rows["loads"] if row["p_exponent"]}
        others = [row["plus"] for row in self._rows["ders"]]
        others += [row["plus"] for row in self._rows["loads"] if row["fixed"]]
        others += [self._model.at[load.bus] for load in self._supplied("load")]
        switch, at_of = self._model.net.switch, self._model.at
        joining = switch[switch.closed & (switch.et == "b")]  # To pandapower, its ends are one bus.
        others += [at_of[bus] for bus in (*joining.bus, *joining.element) if bus in at_of]
        counts = np.bincount(others, minlength=len(self._model.conductors))
        for at in sorted(at for at in dependent if counts[at] > 1):
            reason = "each load keeps its own voltage dependence, which pandapower averages, at"
            self._notes.add(reason, self._model.conductors[at])


def _kva(element: Any) -> complex:
    return 1000 * complex(element.p_mw, element.q_mvar) * element.scaling


def _own_name(element: Any) -> str:
    is_nan = element.name != element.name
    return "" if element.name is None or is_nan else str(element.name).strip()


def _number(value: float | None, default: float) -> float:
    return default if value is None or not np.isfinite(value) else float(value)
