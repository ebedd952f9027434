"""Find the changes in an image stack, print them and save a figure.

python -m pymc_cgssm.quickstart              # a small simulated flood
python -m pymc_cgssm.quickstart scene.nc     # your own NetCDF file
python -m pymc_cgssm.quickstart scene.nc --bands red nir swir1
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import xarray as xr

import pymc_cgssm as cg
from pymc_cgssm.data.simulate import simulate_flood


def read_stack(
    path: Path, variable: str | None, bands: Sequence[str] = ()
) -> xr.DataArray | xr.Dataset:
    """The named variables of a NetCDF file, or else the first of those with the most dimensions."""
    if not path.is_file():
        raise ValueError(f"there is no file {path}")
    with xr.open_dataset(path, decode_coords="all") as dataset:
        names = [str(name) for name in dataset.data_vars]
        if bands:
            if not set(bands) <= set(names):
                raise ValueError(f"{path} has the variables {names}; choose --bands among them")
            return dataset.drop_vars(x for x in names if x not in bands and dataset[x].ndim).load()
        if variable is None and names:
            variable = max(names, key=lambda name: dataset[name].ndim)
        if variable not in names:
            raise ValueError(f"{path} has the variables {names}; choose one with --variable")
        return dataset[variable].load()


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the quickstart with these command-line arguments."""
    parser = argparse.ArgumentParser(description="Find the changes in an image stack.")
    parser.add_argument("path", nargs="?", type=Path, help="NetCDF (default: a simulated flood)")
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--variable", help="which variable of the file to fit")
    choice.add_argument("--bands", nargs="+", help="several variables, as the bands of each pixel")
    parser.add_argument("--figure", type=Path, default="quickstart.png", help="where to save it")
    parser.add_argument("--draws", type=int, default=500, help="per chain, after as many to tune")
    parser.add_argument("--cores", type=int, help="how many chains to run at once")
    options = parser.parse_args(arguments)
    if not options.figure.parent.is_dir():
        parser.error(f"there is no directory {options.figure.parent} for the figure")
    bands = options.bands and [x for given in options.bands for x in given.split(",") if x]

    data: xr.DataArray | xr.Dataset
    if options.path is None:
        if bands:
            parser.error("--bands needs a file")
        scene = simulate_flood()
        data = scene["ndvi"]
        print(f"A simulated scene, flooded on {scene.attrs['change_time']}.")
    else:
        try:
            data = read_stack(options.path, options.variable, bands or ())
        except (OSError, ValueError) as error:
            parser.error(str(error))
        print(f"Fitting {', '.join(bands) if bands else data.name} from {options.path}.")

    draws, cores = options.draws, options.cores
    idata = cg.fit(data, bands=bands, draws=draws, tune=draws, chains=2, cores=cores, random_seed=0)
    events = cg.find_breaks(idata)
    table = events.to_string(index=False, float_format="{:.3g}".format)
    print(table if len(events) else "No lasting changes.")
    cg.plot_components(idata).savefig(options.figure, dpi=120)
    print(f"Saved {options.figure}")


if __name__ == "__main__":
    main()
