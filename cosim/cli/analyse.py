"""Commands that read traces."""

import json
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import cosim
from cosim.cli import arguments
from cosim.cli.display import print_metrics, tell

Start = Annotated[
    str | None, Option("--from", metavar="HH:MM", help="The first time. 36:00 is noon of day 2.")
]
End = Annotated[str | None, Option("--to", metavar="HH:MM", help="The time at which to stop.")]
Labels = Annotated[
    list[str] | None,
    Option("--controller", "-c", metavar="LABEL", help="Only the run with this label. Repeatable."),
]


def compare(
    files: Annotated[list[Path], Argument(help="Trace files (.h5).")],
    as_json: Annotated[bool, Option("--json", help="Print a JSON list.")] = False,
    as_csv: Annotated[bool, Option("--csv", help="Print CSV.")] = False,
) -> None:
    """Print the metrics of every run in the files."""
    if as_json and as_csv:
        raise cosim.InputError("--json and --csv exclude each other. Keep one")
    rows = cosim.compare(*arguments.expanded(files))
    if as_json:
        print(json.dumps(rows, indent=2))
    elif as_csv:
        from cosim.analysis.spreadsheet import write_table

        write_table(sys.stdout, rows)
    else:
        print_metrics(rows)


def report(
    files: Annotated[list[Path], Argument(help="Trace files (.h5), or the folder of a study.")],
    output: Annotated[
        Path | None, Option("--output", "-o", help="The page. Default: NAME.html beside the trace.")
    ] = None,
    force: arguments.Force = False,
) -> None:
    """Write one HTML page: the comparison, the figures, and how to repeat the run."""
    tell(f"Wrote {cosim.report(*arguments.expanded(files), output=output, force=force)}")


def plot(
    file: arguments.TraceFile,
    figure: Annotated[
        str,
        Argument(
            help="voltage, violation, tradeoff, head-power, loading, devices, metrics, optimum, "
            "power-violation, consensus-violation or feeder."
        ),
    ],
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            help="A .pdf, .svg or .png. Default: NAME-FIGURE.pdf beside the trace.",
        ),
    ] = None,
    start: Start = None,
    end: End = None,
    controllers: Labels = None,
    nodes: Annotated[
        list[str] | None,
        Option("--node", metavar="NAME", help="In the voltage figure, show this node. Repeatable."),
    ] = None,
    force: arguments.Force = False,
) -> None:
    """Draw one figure of a trace."""
    output = output or file.parent / f"{file.stem}-{figure}.pdf"
    cosim.plot(
        file,
        figure,
        output,
        start=start,
        end=end,
        controllers=controllers,
        nodes=nodes,
        force=force,
    )
    tell(f"Wrote {output}")


def export(
    file: arguments.TraceFile,
    output: Annotated[
        Path | None, Option("--output", "-o", help="The table. Default: NAME.csv beside the trace.")
    ] = None,
    series: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="A series, such as der_q_kvar. Repeatable. "
            "Default: each run's totals and extremes, or with --node its voltage_pu.",
        ),
    ] = None,
    start: Start = None,
    end: End = None,
    controllers: Labels = None,
    nodes: Annotated[
        list[str] | None,
        Option(
            "--node",
            metavar="NAME",
            help="Only this node, inverter, load, tie or area. Repeatable.",
        ),
    ] = None,
    force: arguments.Force = False,
) -> None:
    """Write series of a trace as CSV that a spreadsheet opens safely."""
    path = cosim.export(
        file,
        output,
        series=series,
        controllers=controllers,
        nodes=nodes,
        start=start,
        end=end,
        force=force,
    )
    tell(f"Wrote {path}")
