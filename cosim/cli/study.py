"""Commands that run many cases: sweep and tune."""

import tomllib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import cosim
from cosim.cli import arguments
from cosim.cli.display import print_paragraph, print_table, progress_bar, tell, telling_the_log

MAX_DIFFERENCES_SHOWN = 60


def sweep(
    scenario: arguments.Scenario,
    vary: Annotated[
        list[str] | None,
        Option(metavar="KEY=V1,V2,...", help="Try each of these values of a key. Repeatable."),
    ] = None,
    seeds: Annotated[
        int | None, Option(min=1, help="How many seeds, counting up from the scenario's.")
    ] = None,
    output: Annotated[
        Path | None, Option("--output", "-o", help="The folder. Default: results/NAME-sweep")
    ] = None,
    controllers: arguments.Controllers = None,
    settings: arguments.Settings = None,
    plugins: arguments.Plugins = None,
    optimum: arguments.Optimum = False,
    metrics: Annotated[
        list[str] | None,
        Option("--metric", metavar="NAME", help="Also compare this built-in metric. Repeatable."),
    ] = None,
    metrics_only: Annotated[bool, Option("--metrics-only", help="Keep no traces.")] = False,
    jobs: arguments.Jobs = None,
    scheduler: arguments.Scheduler = None,
) -> None:
    """Run every combination of values and seeds, and compare the controllers with statistics."""
    values: dict[str, list[Any]] = {}
    for key, text in (arguments.split_setting(setting, "--vary") for setting in vary or ()):
        if key in values:
            raise cosim.InputError(f"--vary {key} is given twice. List all its values in one")
        values[key] = list(_split_values(key, text))
    result = conduct(
        _print,
        cosim.sweep,
        scenario,
        output,
        vary=values,
        seeds=seeds,
        controllers=controllers,
        overrides=arguments.overrides_of(settings),
        plugins=plugins or (),
        optimum=optimum,
        metrics=metrics or (),
        metrics_only=metrics_only,
        jobs=jobs,
        scheduler=scheduler,
    )
    tell(f"Wrote {result.folder}")


def tune(
    scenario: arguments.Scenario,
    budget: Annotated[int, Option(min=1, help="The trials of each controller.")] = 20,
    seeds: Annotated[
        int, Option(min=1, help="How many seeds to tune on, counting up from the scenario's.")
    ] = 2,
    held_out_seeds: Annotated[
        int, Option(min=1, help="How many of the seeds after those to report on.")
    ] = 10,
    hours: Annotated[str | None, Option(metavar="HH:MM-HH:MM", help="Tune on these hours.")] = None,
    held_out_hours: Annotated[
        str | None, Option(metavar="HH:MM-HH:MM", help="Report on these other hours.")
    ] = None,
    aim: Annotated[
        str, Option(metavar="METRIC", help="Recommend the best value of this metric.")
    ] = "violation_pu_s",
    ceiling_on: Annotated[
        str, Option(metavar="METRIC", help="The metric that must stay within the ceiling.")
    ] = "mean_cost",
    ceiling: Annotated[
        float | None,
        Option(help="Default: 5% worse than the median of the scenario's own options."),
    ] = None,
    cost_ceiling: Annotated[float | None, Option(help="A ceiling on the mean cost.")] = None,
    output: Annotated[
        Path | None, Option("--output", "-o", help="The folder. Default: results/NAME-tuning")
    ] = None,
    controllers: arguments.Controllers = None,
    settings: arguments.Settings = None,
    plugins: arguments.Plugins = None,
    jobs: arguments.Jobs = None,
    scheduler: arguments.Scheduler = None,
) -> None:
    """Tune every controller on the same budget, and report on held-out seeds or hours."""
    result = conduct(
        _print,
        cosim.tune,
        scenario,
        output,
        budget=budget,
        seeds=seeds,
        held_out_seeds=held_out_seeds,
        hours=hours,
        held_out_hours=held_out_hours,
        aim=aim,
        ceiling_on=ceiling_on,
        ceiling=ceiling,
        cost_ceiling=cost_ceiling,
        controllers=controllers,
        overrides=arguments.overrides_of(settings),
        plugins=plugins or (),
        jobs=jobs,
        scheduler=scheduler,
    )
    tell(f"Wrote {result.folder}")


def _split_values(key: str, text: str) -> Iterator[Any]:
    """Split at the commas that are not inside a TOML array, table or string."""
    from cosim.scenario.source import parse_value

    pieces = iter(text.split(","))
    for piece in pieces:
        if not piece.strip():
            raise cosim.InputError(f"--vary {key}: a value is empty. Write {key}=V1,V2,...")
        while piece.lstrip()[0] in "[{\"'" and not _is_toml(piece):
            if (following := next(pieces, None)) is None:
                raise cosim.InputError(
                    f"--vary {key}: {piece} is not TOML. Close its brackets, and quote its text"
                )
            piece += f",{following}"
        yield parse_value(piece)


def _is_toml(value: str) -> bool:
    try:
        return bool(tomllib.loads(f"value = {value}"))
    except tomllib.TOMLDecodeError:
        return False


def conduct(
    show: Callable[[Any], None], study: Callable[..., Any], *given: Any, **options: Any
) -> Any:
    """Run a study and show its result, also when some of it failed."""
    from cosim.analysis.studies.results import load_study

    try:
        with telling_the_log(), progress_bar("Running cases") as progress:
            result = study(*given, **options, progress=progress)
    except cosim.RunError as error:
        if error.path:
            show(load_study(error.path))
        raise
    show(result)
    return result


def _print(study: Any) -> None:
    from cosim.analysis.studies.results import Tuning
    from cosim.analysis.studies.tables import differences_table, means_table, options_text

    tables = [means_table(study)]
    if isinstance(study, Tuning):
        print_paragraph(study.method)
        print()
    if 0 < len(study.differences) <= MAX_DIFFERENCES_SHOWN:
        tables.append(differences_table(study.differences, getattr(study, "varied", [])))
    for number, table in enumerate(tables):
        print(end="\n" * number)
        print_paragraph(table.caption)
        print_table(table.headings, table.rows, table.labels)
    if (count := len(study.differences)) > MAX_DIFFERENCES_SHOWN:
        significant = sum(row["significant"] for row in study.differences)
        print(f"\n{significant} of {count} paired differences are significant: see differences.csv")
    if isinstance(study, Tuning):
        print("\n# To paste into a scenario; also in options.toml. tuned.toml is a whole scenario.")
        print(options_text(study.options), end="")
