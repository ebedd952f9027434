"""Find the changes in a file, print them and save a figure. The `cgssm` command writes more.

python -m pymc_cgssm.quickstart              # a small simulated flood
python -m pymc_cgssm.quickstart scene.nc     # your own file
python -m pymc_cgssm.quickstart scene.nc --bands red nir swir1
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from pymc_cgssm.command import detect, outputs
from pymc_cgssm.command.main import run_plainly
from pymc_cgssm.plots.break_map import plot_break_map
from pymc_cgssm.plots.components import plot_components
from pymc_cgssm.results.breaks import find_breaks


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the quickstart with these command-line arguments."""
    parser = argparse.ArgumentParser(description="Find the changes in a file.")
    detect.add_fit_arguments(parser, draws=500)
    parser.add_argument("--figure", type=Path, default="quickstart.png", help="where to save it")
    run_plainly(_run, parser.parse_args(arguments), parser)


def _run(options: argparse.Namespace) -> None:
    if not options.figure.parent.is_dir():
        raise ValueError(f"there is no directory {options.figure.parent} for the figure")
    events = find_breaks(idata := detect.fit_data(detect.read(options), options))
    print(outputs.show(events, len(events)) if len(events) else "No lasting changes.")
    figure = plot_break_map(idata) if options.search_only else plot_components(idata)
    figure.savefig(options.figure, dpi=120)
    print(f"Saved {options.figure}")


if __name__ == "__main__":
    main()
