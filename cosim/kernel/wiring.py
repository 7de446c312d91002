"""Which columns of a working row a controller is shown, and the links on which they travel."""

import numpy as np

from cosim.kernel.quantities import Columns
from cosim.kernel.world import World
from cosim.physics.areas import AreaParts


class Wiring:
    """Of a central controller, or with `area` of one agent."""

    def __init__(
        self, world: World, columns: Columns, area: str | None, with_devices: bool
    ) -> None:
        feeder = world.feeder
        self.area, self.number = area, None if area is None else feeder.areas.index(area)
        self.entries = {
            name: site.sensed
            if area is None
            else site.sensed[site.area[site.sensed] == self.number]
            for name, site in world.sites.items()
        }
        """For each site, the indices of those that this controller senses."""
        if not with_devices:
            self.entries["der"] = self.entries["der"][self.entries["der"] < feeder.pv_count]
        self.area_parts = AreaParts(feeder, area, self.entries["node"], self.entries["der"])

        self.parts: list[tuple[str, slice]] = []
        """Each field of the observation, and where it lies in a vector of all that is measured."""
        self.shown: list[str] = []
        """Those that are arrays."""
        self.ages: dict[str, str] = {}
        """Of those, the ones whose age has a field, and that field."""
        self.has_head = len(self.entries["head"]) > 0
        self.size = 0
        pairs, links, first_link = [], [], self._first_links(world, columns)
        for quantity in columns.sensed:
            count, own, entry = self._sums(quantity.site)
            where = slice(self.size, self.size + count)
            pairs.append(np.c_[where.start + own, columns.of_measured[quantity.name].start + entry])
            links.append(first_link[quantity.site] + entry)
            self.size = where.stop
            self.parts.append((name := quantity.shown_as or quantity.name, where))
            if quantity.site != "head":
                self.shown.append(name)
                self.ages |= {name: quantity.age} if quantity.age else {}
        self.pairs = np.concatenate(pairs).astype(np.uint32)
        """[pair, 2]: an entry of the measured vector, and a column that is added to it."""
        self.link = np.concatenate(links)
        """[pair]: each place has one link, which carries all that is measured there."""
        self.link_area = np.concatenate([world.sites[name].area for name in first_link])
        """[link]"""

    def _sums(self, site: str) -> tuple[int, np.ndarray, np.ndarray]:
        """How many values are shown of a site, and pairs of a value and an entry that is in it."""
        if site == "tie" and self.area is not None:  # An agent sees the sum at each boundary.
            return len(self.area_parts.ties), *np.nonzero(self.area_parts.ties)  # type: ignore[return-value]
        entries = self.entries[site]
        return len(entries), np.arange(len(entries)), entries

    @staticmethod
    def _first_links(world: World, columns: Columns) -> dict[str, int]:
        """Places with no sensor are numbered too, so that those with one keep their fates."""
        first, count = {}, 0
        for site in dict.fromkeys(quantity.site for quantity in columns.sensed):
            first[site], count = count, count + len(world.sites[site].names)
        return first
