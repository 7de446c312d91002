"""The error that ends a run."""

from cosim.clock import format_clock
from cosim.errors import RunError
from cosim.plugin.registry import own_traceback


class BadAnswer(Exception):
    """A plug-in returned something that cannot be used. The message says all there is to say."""


class NoSolution(RunError):
    """A grid found no solution for a row. That is physics, and no fault of its code."""


def failure(who: str, time_s: float | None, error: BaseException) -> RunError:
    """With no time, the plug-in failed in set-up."""
    when = "during set-up" if time_s is None else f"at {format_clock(time_s)}"
    if isinstance(error, NoSolution):
        return NoSolution(f"{who} failed {when}: {error}")
    if isinstance(error, RunError | BadAnswer):
        return RunError(f"{who} failed {when}: {error}")
    summary = f"{type(error).__name__}: {error}"
    return RunError(f"{who} failed {when}: {summary}\n{own_traceback(error)}")
