"""Commands for writing scenarios and plug-ins: check, plugins and new."""

import inspect
import json
import textwrap
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument

from cosim.cli import arguments
from cosim.errors import InputError, PluginError, counted, suggest


def check(
    scenario: arguments.Scenario,
    controllers: arguments.Controllers = None,
    settings: arguments.Settings = None,
    plugins: arguments.Plugins = None,
) -> None:
    """Check a scenario, its files and its plug-ins' options, and solve its first row."""
    from cosim.experiment.outputs import default_output
    from cosim.experiment.setup import prepared
    from cosim.scenario.checked import load_scenario

    checked = load_scenario(scenario, arguments.overrides_of(settings), controllers, plugins or ())
    with prepared(checked) as (experiment, inputs):
        experiment.check_room(default_output(checked.sections.name, ".h5"))
        inputs.check(experiment.block_rows)
        if errors := experiment.setup_errors():
            raise PluginError("\n".join(errors))
        # No command has arrived by the first row, so it is the same in every run.
        loop = next(iter(experiment.loops.values()))
        loop.begin([experiment.read_inputs(0, 1)])
        loop.pause_at(0)
        if error := loop.runs[0].error:
            raise InputError(f"{checked.place}: the first row fails, before any control: {error}")
    feeder = experiment.feeder
    sizes = [
        counted(checked.timeline.rows, "step"),
        counted(len(feeder.nodes), "node"),
        counted(feeder.pv_count, "inverter"),
        *([counted(len(feeder.fleet), "device")] if feeder.fleet else []),
        counted(len(feeder.areas), "area"),
    ]
    print(
        f"{scenario} is ready to run: {', '.join(sizes)}; "
        f"controller{'s' * (len(checked.controllers) > 1)} {', '.join(checked.controllers)}; "
        f"a trace of up to about {max(1, experiment.estimated_bytes() / 1e6):,.0f} MB."
    )


def plugins(
    name: Annotated[str | None, Argument(help="Show only this plug-in.")] = None,
    files: arguments.Plugins = None,
) -> None:
    """List each plug-in with its origin, options and defaults."""
    from cosim.plugin.registry import KINDS, Registry
    from cosim.scenario.source import bundled

    registry = Registry(files or ())
    entries = [entry for kind in KINDS for entry in registry.of_kind(kind)]
    if name is not None and name not in (known := [entry.name for entry in entries]):
        raise InputError(f"there is no plug-in {name!r}. {suggest(name, known)}")
    for entry in entries:
        if name in (None, entry.name):
            print(f"{entry.kind} {entry.name}, from {entry.origin}, version {entry.version}")
            _indented(inspect.cleandoc(entry.cls.__doc__ or "").partition("\n\n")[0], 2)
            _print_options(entry.cls)
            print()
    if name is None:
        print(f"Bundled scenarios: {', '.join(bundled())}")


def _print_options(plugin: Any) -> None:
    from cosim.scenario.choices import dump

    required = {key: 0 for key, field in plugin.Options.model_fields.items() if field.is_required()}
    defaults = dump(plugin.Options.model_construct(set(), **required))
    for key, field in plugin.Options.model_fields.items():
        if field.is_required():
            default = " (required)"
        elif (field.alias or key) in defaults:
            default = f" = {json.dumps(defaults[field.alias or key])}"
        else:
            default = " (optional)" if field.default is None else f" = {field.default!r}"
        if span := getattr(plugin, "tuning", {}).get(key):
            default += f" (tuned from {span[0]:g} to {span[1]:g})"
        print(f"    {field.alias or key}{default}")
        _indented(field.description or "", 8)


def _indented(text: str, columns: int) -> None:
    for line in textwrap.wrap(" ".join(text.split()), 96 - columns):
        print(" " * columns + line)


def new(
    what: Annotated[
        Literal["plugin", "device", "scenario"],
        Argument(help="What to write. plugin is a controller."),
    ],
    path: Annotated[Path, Argument(help="The folder of the package, or the file of the scenario.")],
) -> None:
    """Write a working plug-in package with a test, or a commented scenario."""
    from cosim.cli.scaffold import write_plugin, write_scenario

    kind = "device" if what == "device" else "controller"
    print(write_scenario(path) if what == "scenario" else write_plugin(path, kind))
