"""`cgssm monitor`: start a monitor, or give it new dates, as a scheduled job does."""

import argparse
from pathlib import Path

import pandas as pd

from pymc_cgssm.command import inputs, outputs
from pymc_cgssm.data.geotiff import to_geotiff
from pymc_cgssm.fit import fit
from pymc_cgssm.monitor.monitor import Monitor
from pymc_cgssm.saved.fitted import Fitted


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("state", type=Path, help="the monitor's folder; a new one starts a monitor")
    parser.add_argument("path", type=Path, help="the history at the start, and later the new data")
    inputs.add_arguments(parser)
    group = parser.add_argument_group("starting (a saved monitor keeps its own)")
    group.add_argument("--band", help="the band of the sizes and direction (default: the first)")
    group.add_argument("--direction", choices=["drop", "rise"], help="only alerts of this sign")
    group.add_argument("--false-alerts", type=float, help="the most per series and year")
    group.add_argument("--cores", type=int, help="how many to use")
    group = parser.add_argument_group("writing")
    group.add_argument("--alerts", type=Path, help="a CSV file, to which new alerts are added")
    group.add_argument("--map", type=Path, help="a GeoTIFF of the monitor's state")
    group.add_argument("--overwrite", action="store_true", help="replace that map")


def run(options: argparse.Namespace) -> None:
    _check(options)
    state = options.state
    is_new = not state.exists() or (state.is_dir() and not any(state.iterdir()))
    monitor = None if is_new else Monitor.open(state)
    data = inputs.read(options.path, options)
    time_dim = None if isinstance(data, pd.DataFrame) else options.time
    if monitor is None:
        monitor = _start(data, time_dim, options)
        print(f"Started a monitor from {options.path}.")
    else:
        alerts = monitor.update(data, time_dim=time_dim)
        print(f"{len(alerts)} new alert(s).", *[outputs.show(alerts)] * bool(len(alerts)), sep="\n")
        if options.alerts:  # before the state, so that a job that is killed loses no alert
            outputs.write_table(alerts, options.alerts, append=True)
    monitor.save(state)
    print(f"Saved {state}")
    if options.map:
        to_geotiff(monitor.map(), options.map, overwrite=options.overwrite)


def _check(options: argparse.Namespace) -> None:
    for path in filter(None, (options.alerts, options.map)):
        if not path.parent.is_dir():
            raise ValueError(f"there is no directory {path.parent} for {path.name}")
    outputs.check_free(filter(None, [options.map]), options.overwrite)


def _start(data: inputs.Input, time_dim: str | None, options: argparse.Namespace) -> Monitor:
    bands = inputs.band_names(options)
    idata = fit(data, bands=bands, time_dim=time_dim, shared=False, cores=options.cores)
    rate = {} if options.false_alerts is None else {"false_alerts": options.false_alerts}
    band = inputs.chosen_band(Fitted(idata).series.grid, options.band)
    return Monitor(idata, band, options.direction, **rate)
