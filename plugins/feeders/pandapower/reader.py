"""pandapower networks. pandapower turns its lines, transformers and switches into π sections."""

import datetime
import importlib.util
from pathlib import Path
from typing import Any, Literal

import numpy as np

import cosim

from ...messages import Notes, needs_extra
from ...reading import has_suffix, nominal_load
from .branches import read_branches
from .engine import Model, solved_voltages, working_copy
from .injections import Injections
from .json_file import load_network
from .names import Names
from .settings import check_settings
from .simbench import Profiles

AGREEMENT_PU = 1e-6
"""A larger difference from pandapower's voltages gives a warning."""
_TOLERANCE_PU = AGREEMENT_PU / 100


class PandapowerReader(cosim.FeederReader):
    """A balanced pandapower network: a file from `pandapower.to_json`, or the object itself."""

    class Options(cosim.Options):
        sgens: Literal["inverters", "fixed"] = "inverters"
        """Whether static generators become controlled inverters, or keep their P and Q."""
        day: datetime.date | None = None
        """The date in SimBench's profiles that is the run's first day. By default, the first."""

    @classmethod
    def accepts(cls, source: Any) -> bool:
        return has_suffix(source, ".json") or type(source).__name__ == "pandapowerNet"

    def read(self) -> cosim.Feeder:
        if importlib.util.find_spec("pandapower") is None:
            raise cosim.InputError(f"this {needs_extra('pandapower')}")
        net, label = self.context.source, "the pandapower network"
        if isinstance(net, Path):
            self.files_read, label, net = [net], str(net), load_network(net)
        notes = Notes(label)
        try:
            profiles = Profiles(net.get("profiles"), self.options.day, notes)
            feeder = self._feeder(working_copy(net, self.context.slack_pu), profiles, notes)
        except cosim.InputError as error:
            raise cosim.InputError(f"{label}: {error}") from None
        except Exception as error:  # pandapower does not check its tables, and fails in many ways.
            raise cosim.InputError(
                f"{label}: pandapower cannot solve it ({error!r:.200}). "
                "Make pandapower.runpp work on it first"
            ) from error
        notes.warn()
        return feeder

    def _feeder(self, net: Any, profiles: Profiles, notes: Notes) -> cosim.Feeder:
        check_settings(net, notes)
        names = Names(net)
        model = Model(net, names.switches_in(self.context.switching), notes)
        injections = Injections(net, model, profiles, notes)
        injections.add_all(sgens_are_fixed=self.options.sgens == "fixed")
        feeder = cosim.Feeder.build(
            conductors=model.conductors,
            branches=read_branches(model, names, self.context.switching, notes),
            slack=model.slack(),
            nodes=model.nodes,
            **injections.tables(),
        )
        theirs = solved_voltages(net, list(model.at))
        if _differs(feeder, np.array(injections.der_kva), theirs, notes):
            injections.note_shared_dependence()
        return feeder


def _differs(
    feeder: cosim.Feeder, der_kva: np.ndarray, theirs: np.ndarray | None, notes: Notes
) -> bool:
    """Check the feeder, with its generation on, against pandapower's solution."""
    if theirs is None:
        notes.add("as it stands, it could not be checked, for there is no solution from", "runpp")
        return False
    der = np.r_[der_kva.real, der_kva.imag]
    try:
        ours = cosim.PowerFlow(feeder, _TOLERANCE_PU).solve(der, nominal_load(feeder))
    except cosim.RunError:
        notes.add("pandapower solves it as it stands, but this grid does not", "ac")
        return False
    error = np.nan_to_num(abs(ours[feeder.readings.voltage] - theirs), nan=1)
    if error.max() > AGREEMENT_PU:
        reason = f"voltages differ from pandapower's by up to {error.max():.1e} pu, at"
        notes.add(reason, feeder.nodes.names[int(error.argmax())])
    return error.max() > AGREEMENT_PU
