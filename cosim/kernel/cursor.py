"""The row that a run is at."""

from cosim.kernel.block import Block


class Cursor:
    """Shared by all the parts of one loop."""

    __slots__ = ("block", "index")
    block: Block
    index: int
    """Of the present row within the block."""

    @property
    def row(self) -> int:
        return self.block.first + self.index

    @property
    def time_s(self) -> float:
        return self.block.time_s[self.index]
