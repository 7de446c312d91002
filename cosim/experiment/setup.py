"""From a checked scenario to an experiment that is ready to run."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

import numpy as np

from cosim.errors import located
from cosim.experiment.cost_base import with_cost_base
from cosim.experiment.experiment import Experiment
from cosim.experiment.feeders import equipped, read_source
from cosim.experiment.inputs import ProfileInputs
from cosim.physics.feeder import Feeder
from cosim.plugin.reader import FeederReader
from cosim.scenario.checked import Scenario


@contextmanager
def prepared(
    scenario: Scenario, source: Feeder | None = None, is_alone: bool = True
) -> Iterator[tuple[Experiment, ProfileInputs]]:
    """Everything short of running, with every plug-in closed at the end.

    `source` is the feeder as its reader gave it, if it has been read already. What can be refused
    is refused here, but for the values of the profiles, which `inputs.check` goes through.
    Unless it `is_alone`, its loops are left to be opened for a batch.
    """
    with located(scenario.place):
        feeder = equipped(source or read_source(scenario), scenario)
        scenario = with_cost_base(scenario, feeder)
        inputs = ProfileInputs(scenario, feeder)
    with closing(inputs):
        with located(scenario.place):
            feeder = _settled(feeder, scenario, inputs)
        with closing(Experiment(scenario, feeder, inputs.read)) as experiment:
            if is_alone:
                experiment.open_loops()
            yield experiment, inputs


def _settled(feeder: Feeder, scenario: Scenario, inputs: ProfileInputs) -> Feeder:
    """With its own controls, such as taps, where the first row leaves them."""
    reader = scenario.reader
    assert reader
    if reader.entry.cls.settle.__func__ is FeederReader.settle.__func__:  # type: ignore[attr-defined]
        return feeder
    row = inputs.read(0, 1)
    der = np.r_[row.p_available_kw[0], np.zeros(len(feeder.ders))]
    slack_pu = None if row.slack_pu is None else row.slack_pu.item()
    with reader.blamed(), located("feeder.source"):
        return reader.entry.cls.settle(reader.options, feeder, der, row.load()[0], slack_pu)
