"""The row that a loop is at."""

from cosim.kernel.stack import Stack


class Cursor:
    """Shared by all the parts of one loop."""

    __slots__ = ("block", "index")
    block: Stack
    index: int
    """Of the present row within the block."""

    @property
    def row(self) -> int:
        return self.block.first + self.index

    @property
    def time_s(self) -> float:
        return self.block.time_s[self.index]
