"""The command's entry: its sub-commands, and how it reports warnings and errors."""

import argparse
import sys
import warnings
from collections.abc import Callable, Sequence
from importlib.metadata import version

from pymc_cgssm.command import detect, watch

COMMANDS = {
    "fit": (detect, "Find the changes in a file. This is the default command."),
    "monitor": (watch, "Start a monitor, or give it new data and list the alerts."),
}


def main(arguments: Sequence[str] | None = None) -> None:
    """Run `cgssm` with these command-line arguments."""
    given = list(sys.argv[1:] if arguments is None else arguments)
    parser = argparse.ArgumentParser(
        "cgssm",
        description="Find when, where and how much many time series changed.",
        epilog="`cgssm fit --help` lists the options of `cgssm PATH`.",
    )
    parser.add_argument("--version", action="version", version=version("pymc-cgssm"))
    commands = parser.add_subparsers(dest="command")
    for name, (module, about) in COMMANDS.items():
        module.add_arguments(commands.add_parser(name, help=about, description=about))
    if not given or given[0] not in (*COMMANDS, "-h", "--help", "--version"):
        given.insert(0, "fit")
    options = parser.parse_args(given)
    run_plainly(COMMANDS[options.command][0].run, options, parser)


def run_plainly(
    run: Callable[[argparse.Namespace], None],
    options: argparse.Namespace,
    parser: argparse.ArgumentParser,
) -> None:
    """With warnings as plain lines, and bad input as a message and the exit status 2."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda text, *_, **__: print(f"Warning: {text}", file=sys.stderr)
        try:
            run(options)
        except (OSError, ValueError, ImportError) as error:
            message = str(error).replace("`time_dim`", "--time")
            parser.exit(2, f"{parser.prog}: error: {message}\n")
