"""The `cosim` command: a thin shell on the Python API. Commands import it only when they run."""

import signal
import sys
import warnings
from typing import Annotated, Any

import typer

from cosim.cli import analyse, bench, develop, simulate, study
from cosim.errors import InputError, RunError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (
    simulate.run,
    simulate.replay,
    study.sweep,
    study.tune,
    bench.bench,
    analyse.compare,
    analyse.report,
    analyse.plot,
    analyse.export,
    develop.check,
    develop.plugins,
    develop.new,
):
    app.command()(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"cosim {version('gridcosim')}")
        raise typer.Exit


@app.callback()
def _top(
    debug: Annotated[bool, typer.Option("--debug", help="Show tracebacks.")] = False,
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_print_version)
    ] = False,
) -> None:
    """A test bench for online control of PV inverters on distribution feeders.

    Start with: cosim run ieee37-day
    """


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> int:
    """Exit 0 on success, 2 for bad input, 1 when a run or a replay fails, 130 when interrupted."""
    arguments = sys.argv[1:] if arguments is None else arguments
    debug = "--debug" in arguments  # It may stand anywhere on the line.
    command = typer.main.get_command(app)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    on_terminate = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            command.main([word for word in arguments if word != "--debug"], "cosim")
    except SystemExit as done:
        interrupt: BaseException | None = done
        while interrupt and not isinstance(interrupt, KeyboardInterrupt):
            interrupt = interrupt.__context__
        if interrupt:
            print("Interrupted.", *getattr(interrupt, "__notes__", ()), file=sys.stderr)
            return 130
        return int(done.code or 0)
    except Exception as error:
        if debug:
            raise
        if isinstance(error, InputError | RunError | OSError):
            print(f"Error: {error}", file=sys.stderr)
        else:
            summary = f"{type(error).__name__}: {error}"
            print(f"Error in cosim itself: {summary}. Add --debug to see where", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    finally:
        signal.signal(signal.SIGTERM, on_terminate)
    return 0
