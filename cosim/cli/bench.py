"""The command that ranks controllers on the fixed suite."""

import json
import textwrap
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import cosim
from cosim.cli import arguments
from cosim.cli.display import print_table, progress_bar, tell, two_lines
from cosim.cli.study import Jobs, Scheduler


def bench(
    controllers: Annotated[
        list[str] | None,
        Option(
            "--controller",
            "-c",
            metavar="NAME",
            help="A plug-in's name. Repeatable. Unless you name a built-in one, all those run too.",
        ),
    ] = None,
    plugins: arguments.Plugins = None,
    settings: Annotated[
        list[str] | None,
        Option(
            "--set",
            metavar="controllers.NAME.OPTION=VALUE",
            help="Set a controller's option for all tasks. Repeatable.",
        ),
    ] = None,
    tasks: Annotated[
        list[str] | None,
        Option(
            "--task",
            metavar="NAME",
            help="Run only this task: clouds, noise, network, model, switching, head-power, "
            "street-noon or street-cars. Repeatable.",
        ),
    ] = None,
    seeds: Annotated[
        int | None, Option(min=1, help="How many seeds. Default: the suite's 20.")
    ] = None,
    output: Annotated[
        Path | None, Option("--output", "-o", help="The folder. Default: results/bench1")
    ] = None,
    as_json: Annotated[
        bool, Option("--json", help="Print a JSON list: a row for each task and controller.")
    ] = False,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
) -> None:
    """Run a controller on a fixed suite of tasks, beside the built-in ones."""
    from cosim.analysis.studies.results import load_study
    from cosim.study import suite
    from cosim.study.bench import bench as run_suite

    try:
        with progress_bar("Running cases") as progress:
            result = run_suite(
                output,
                tasks=tasks or (),
                seeds=seeds or suite.SEEDS,
                controllers=controllers or (),
                overrides=arguments.overrides_of(settings),
                plugins=plugins or (),
                jobs=jobs,
                scheduler=scheduler,
                progress=progress,
            )
    except cosim.RunError as error:
        if error.path:
            _show(load_study(error.path), as_json)
        raise
    _show(result, as_json)


def _show(result: Any, as_json: bool) -> None:
    from cosim.analysis.studies.ranking import bench_table

    if as_json:
        print(json.dumps(result.means, indent=2))
    else:
        table = bench_table(result)
        print(result.name, *result.caveats, sep="\n")
        print_table([two_lines(heading) for heading in table.headings], table.rows, table.labels)
        print("\n" + textwrap.fill(table.caption, 100))
    tell(f"Wrote {cosim.report(result.folder, force=True)}")
