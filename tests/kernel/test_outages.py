import numpy as np
import pytest

import cosim
from cosim.kernel.fates import LOST, Fates, Outages
from cosim.scenario.checked import load_scenario

AREAS = ["a", "b", "c"]


def outages_of(tables):
    scenario = load_scenario({"time": {"duration": "200s"}, "network": {"outages": tables}})
    network, timeline = scenario.sections.network, scenario.timeline
    return network, Outages(network, AREAS, timeline), timeline


@pytest.mark.parametrize("seed", range(5))
def test_a_packet_is_lost_exactly_when_an_outage_covers_it(seed):
    random, ends = np.random.default_rng(seed), np.array([[0, 0], [0, 1], [2, 1]])
    tables, lost = [], np.zeros((200, len(ends)), bool)
    for _ in range(25):
        start, rows = random.integers(200), random.integers(1, 15)
        areas = random.permutation(3)[: random.integers(3)]
        tables.append({"start": cosim.format_clock(start), "duration": f"{rows}s"})
        tables[-1] |= {"areas": [AREAS[area] for area in areas]} if len(areas) else {}
        lost[start : start + rows] |= np.isin(ends, areas).any(axis=1) | (not len(areas))
    fates = Fates(*outages_of(tables), 0, "links", ends)
    drawn = np.concatenate([fates.draw(first, 8) for first in range(0, 200, 8)])
    assert np.array_equal(drawn == LOST, lost)


def test_a_block_meets_overlapping_outages_as_one_and_idle_ones_give_one_warning():
    starts = [*range(100), *range(300, 1000)]
    with pytest.warns(UserWarning, match="more lie outside the run") as caught:
        _, outages, _ = outages_of(
            [{"start": cosim.format_clock(s), "duration": "1min"} for s in starts]
        )
    assert len(caught) == 1 and list(outages.within(50, 200)) == [(slice(0, 109), None)]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"controllers": {f"c{n}": {} for n in range(101)}}, "are 101, and the limit is 100"),
        ({"network": [{"start": "12:00"}] * 2000}, "should be a table"),
        ({"network": {"loss": list(range(2000))}}, "valid number"),
    ],
)
def test_a_message_does_not_repeat_a_long_value(tables, message):
    with pytest.raises(cosim.InputError, match=message) as error:
        load_scenario(tables)
    assert len(str(error.value)) < 300
