"""Commands that simulate: run and replay."""

from pathlib import Path
from typing import Annotated

from typer import Option

import cosim
from cosim.cli import arguments
from cosim.cli.display import print_metrics, progress_bar, tell


def run(
    scenario: arguments.Scenario,
    output: Annotated[
        Path | None, Option("--output", "-o", help="The trace file. Default: results/NAME.h5")
    ] = None,
    controllers: arguments.Controllers = None,
    settings: arguments.Settings = None,
    seed: Annotated[int | None, Option(help="In place of the scenario's seed.")] = None,
    plugins: arguments.Plugins = None,
    optimum: arguments.Optimum = False,
    jobs: Annotated[
        int | None, Option(min=1, help="The most processes to use. Default: several if that pays.")
    ] = None,
    force: arguments.Force = False,
) -> None:
    """Simulate each controller of a scenario, write one trace, and print the comparison."""
    try:
        with progress_bar("Simulating") as progress:
            trace = cosim.run(
                scenario,
                output,
                controllers=controllers,
                overrides=arguments.overrides_of(settings),
                seed=seed,
                plugins=plugins or (),
                optimum=optimum,
                force=force,
                jobs=jobs,
                progress=progress,
            )
    except cosim.RunError as error:
        if error.path:
            print_metrics(cosim.load(error.path).metrics())
        raise
    print_metrics(trace.metrics())
    tell(f"Wrote {trace.path}")


def replay(
    file: arguments.TraceFile,
    output: Annotated[
        Path | None,
        Option(
            "--output", "-o", help="Keep the new trace here. Default with --add: FILE+PLUGIN.h5"
        ),
    ] = None,
    add: Annotated[
        list[str] | None,
        Option(metavar="PLUGIN", help="Also run this controller on the stored inputs. Repeatable."),
    ] = None,
    plugins: arguments.Plugins = None,
    force: arguments.Force = False,
) -> None:
    """Run a trace again from the file alone, and verify it."""
    with progress_bar("Replaying") as progress:
        result = cosim.replay(
            file, output, add=add or (), plugins=plugins or (), force=force, progress=progress
        )
    if result.exact:
        print(f"The replay matches {file} bit for bit.")
    else:
        print(f"The replay matches {file} within the tolerance for another installation.")
    if result.trace:
        print_metrics(result.trace.metrics())
        tell(f"Wrote {result.trace.path}")
