"""Commands that read traces."""

import json
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import cosim
from cosim.cli.display import print_metrics


def compare(
    files: Annotated[list[Path], Argument(help="Trace files (.h5).")],
    as_json: Annotated[bool, Option("--json", help="Print a JSON list.")] = False,
    as_csv: Annotated[bool, Option("--csv", help="Print CSV.")] = False,
) -> None:
    """Print the metrics of every run in the files."""
    if as_json and as_csv:
        raise cosim.InputError("--json and --csv exclude each other. Keep one")
    rows = cosim.compare(*files)
    if as_json:
        print(json.dumps(rows, indent=2))
    elif as_csv:
        from cosim.analysis.spreadsheet import write_table

        write_table(sys.stdout, rows)
    else:
        print_metrics(rows)
