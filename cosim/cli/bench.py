"""The command that ranks controllers on the fixed suite."""

import json
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from cosim.cli import arguments
from cosim.cli.display import print_paragraph, print_table, tell, two_lines
from cosim.cli.study import conduct


def bench(
    controllers: Annotated[
        list[str] | None,
        Option(
            "--controller",
            "-c",
            metavar="NAME",
            help="A plug-in's name. Repeatable. Default: every controller of --plugin. "
            "Unless you name a built-in one, all those run too.",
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
    jobs: arguments.Jobs = None,
    scheduler: arguments.Scheduler = None,
) -> None:
    """Run a controller on a fixed suite of tasks, beside the built-in ones."""
    from cosim.study import suite
    from cosim.study.bench import bench as run_suite

    conduct(
        partial(_show, as_json=as_json),
        run_suite,
        output,
        tasks=tasks or (),
        seeds=seeds or suite.SEEDS,
        controllers=controllers or (),
        overrides=arguments.overrides_of(settings),
        plugins=plugins or (),
        jobs=jobs,
        scheduler=scheduler,
    )


def _show(result: Any, as_json: bool) -> None:
    from cosim.study.bench import write_report

    if as_json:
        print(json.dumps(result.means, indent=2))
    else:
        _print_ranking(result)
    tell(f"Wrote {write_report(result.folder)}")


def _print_ranking(result: Any) -> None:
    from cosim.analysis.studies.ranking import legend, ranking_table, summary

    for line in (result.name, *result.caveats):
        print_paragraph(line)
    table = ranking_table(result)
    print()
    print_table([two_lines(heading) for heading in table.headings], table.rows, table.labels)
    print()
    print_paragraph(legend(result))
    if lines := summary(result):
        print("", *lines, sep="\n")
