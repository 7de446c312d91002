"""Tables on standard output, and progress on standard error."""

import logging
import sys
import textwrap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

TEXT_COLUMNS = 100


def tell(message: str) -> None:
    print(message, file=sys.stderr)


@contextmanager
def telling_the_log() -> Iterator[None]:
    """Show what cosim logs, on standard error."""
    log, handler = logging.getLogger("cosim"), logging.StreamHandler()
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def print_paragraph(text: str) -> None:
    print(textwrap.fill(text, TEXT_COLUMNS))


@contextmanager
def progress_bar(what: str) -> Iterator[Callable[[int, int], None]]:
    """A function of (done, total). The bar appears at its first call, and only on a terminal."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    # No refresh thread and no redirection: the kernel may fork while the bar is shown.
    bar = Progress(
        console=console,
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    task = bar.add_task(what)

    def update(done: int, total: int) -> None:
        if console.is_terminal:
            moved = 100 * done // total > int(bar.tasks[0].percentage)
            bar.start()
            bar.update(task, completed=done, total=total, refresh=moved)

    try:
        yield update
    finally:
        if console.is_terminal:
            bar.stop()


def print_table(headings: Sequence[str], rows: Sequence[Sequence[str]], labels: int = 1) -> None:
    """Print every cell whole and as plain text. The first `labels` columns are left-aligned."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for number, heading in enumerate(headings):
        table.add_column(Text(heading), justify="left" if number < labels else "right")
    for row in rows:
        table.add_row(*map(Text, row))
    Console(width=10_000).print(table)


def print_metrics(rows: list[dict[str, Any]]) -> None:
    from cosim.analysis.metric_tables import tables_of

    for number, (headings, cells, labels) in enumerate(tables_of(rows)):
        print(end="\n" * number)
        print_table([two_lines(heading) for heading in headings], cells, labels)


def two_lines(heading: str) -> str:
    """The heading, broken at the space nearest its middle."""
    spaces = [index for index, letter in enumerate(heading) if letter == " "]
    if not spaces:
        return heading
    middle = min(spaces, key=lambda index: abs(2 * index - len(heading)))
    return f"{heading[:middle]}\n{heading[middle + 1 :]}"
