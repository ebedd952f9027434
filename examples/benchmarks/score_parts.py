"""The parts of score.py. Each fits one set, and yields its lines of the table.

Unless a part says otherwise, its dev half is the points, stations or series at even positions.
accuracy_real.py and accuracy_tcpd.py describe the files that they share with these parts.
"""

import json
from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import series_scores as rules
from accuracy_real import DATES, WINDOW
from score_run import Line, Run, by_half
from scores import cover, f1

import pymc_cgssm as cg


def mato(run: Run) -> Iterator[Line]:
    """mato.nc: forest turned to crops, on the default map. Dev is the first 14 rows."""
    with run.fit(cube := run.cube("mato", "ndvi")) as idata:
        score = partial(rules.map_scores, cg.break_map(idata)["kind"].values > 0)
    points = rules.conversions(cube)
    yield by_half(
        ["found", "false"], score, points, points["series"] // cube.shape[2] < 14, "map: "
    )


def myanmar(run: Run) -> Iterator[Line]:
    """myanmar.nc, myanmar_points.csv: the default map, and dated drops. Dev is rows 0 to 59."""
    with run.fit(cube := run.cube("myanmar", "vh")) as idata:
        score = partial(rules.map_scores, cg.break_map(idata)["kind"].values > 0)
        found = cg.find_breaks(idata, by="series", kinds=["level", "shock"])
    points = run.labels("myanmar_points")
    is_dev = points["series"] // cube.shape[2] < 60
    yield by_half(["found", "false"], score, points, is_dev, "map: ")
    yield by_half(
        ["dated", "false"], lambda x: rules.point_scores(found, x, WINDOW), points, is_dev
    )


def atacama(run: Run) -> Iterator[Line]:
    """atacama.nc: a desert whose blooms pass, so fewer is better."""
    with run.fit(cube := run.cube("atacama", "ndvi")) as idata:
        count = cg.find_breaks(idata, by="series")["series"].nunique()
    yield Line("pixels with a lasting change", {"all": [f"{count} of {cube[0].size}"]})


def chile(run: Run) -> Iterator[Line]:
    """chile.nc: a drought in most pixels, and a corner that was cleared and then planted."""
    with run.fit(run.cube("chile", "ndvi")) as idata:
        drops = cg.break_map(idata, direction="drop", start="2018", end="2020-06")["kind"].values
        large = cg.break_map(idata, start="2010", end="2015", min_size=0.15)["kind"].values
    values = [f"{(drops > 0).sum()} of {drops.size}", "yes" if large[0, 0] > 0 else "no"]
    yield Line("drought / corner", {"all": values})


def measles(run: Run) -> Iterator[Line]:
    """measles.csv: rates by year and state. The vaccine came in 1963."""
    with run.fit(rates := np.log1p(pd.read_csv(run.folder / "measles.csv", index_col=0))) as idata:
        events = cg.find_breaks(idata)
    moved = max(events["series_moved"][events["time"].between(1962, 1969)], default=0)
    yield Line("most series moved, 1962-69", {"all": [f"{moved} of {rates.shape[1]}"]})


def brazil(run: Run) -> Iterator[Line]:
    """brazil.nc, brazil_points.csv: clearings raise `swir1`. They are labelled from 2005 on."""
    with run.fit(run.cube("brazil", "swir1")) as idata:
        found = cg.find_breaks(idata, by="series", kinds=["level", "shock"])
        lasting = cg.find_breaks(idata, by="series")
    points, mirrored = run.labels("brazil_points"), found.assign(size=-found["size"])
    score = partial(rules.point_scores, mirrored, window=("2005-01-01", "2014-12-31"), days=96)
    yield by_half(["dated", "false"], score, points)
    counts = lasting["series"][lasting["kind"] == "variance"].value_counts()
    stable = points.assign(rows=counts.reindex(points["series"], fill_value=0).to_numpy())
    key = "variance rows per stable point"
    yield by_half([key], lambda x: {key: x["rows"][~x["changed"]].mean()}, stable)


def crops(run: Run) -> Iterator[Line]:
    """crops.nc, crops_points.csv: another crop has another season, so any lasting change counts."""
    with run.fit(run.cube("crops", "ndvi")) as idata:
        score = partial(rules.unsigned_scores, cg.find_breaks(idata, by="series"), days=240)
    yield by_half(["dated", "false"], score, run.labels("crops_points"))


def gnss(run: Run) -> Iterator[Line]:
    """gnss.csv, gnss_log.csv: changes of level against the stations' log."""
    with run.fit(table := run.table("gnss")) as idata:
        found = cg.find_breaks(idata, by="series", kinds=["level"])
    log, units = run.labels("gnss_log"), table.columns.str.split("_").str[0]

    def score(stations: pd.DataFrame) -> dict[str, float]:
        rows = found[found["series"].isin(table.columns[units.isin(stations["unit"])])]
        return rules.log_scores(rows, table.index, log[log["unit"].isin(stations["unit"])])

    yield by_half(["F1", "unlogged"], score, pd.DataFrame({"unit": units.unique()}))


def mohinora(run: Run) -> Iterator[Line]:
    """mohinora.nc: mean F1 of clearings laid over a forest. Dev is the first dates.

    The first and the last dates are fitted apart, so a half that is not shown is not fitted.
    """
    whole, scores = run.cube("mohinora", "ndvi")[:, :48, :48], []
    cubes = {"dev": whole[:DATES], "held-out": whole[-DATES:]}
    halves = cubes if "all" in run.halves else run.halves
    for half, seed in product(halves, range(1, run.seeds + 1)):
        cube, truth = rules.with_clearings(cubes[half], seed)
        with run.fit(cube, seed) as idata:
            found, times = cg.find_breaks(idata, by="series"), cube.indexes["time"]
        tables = found, rules.without_drought(found, times, truth)
        scores.append([half, *(rules.clearing_scores(x, times, truth)["F1"] for x in tables)])
    keys = ["F1", "F1 without the drought"]
    table = pd.DataFrame(scores, columns=["half", *keys])
    yield by_half(keys, lambda x: x[keys].mean(), table, table["half"] == "dev")


def outbreaks(run: Run) -> Iterator[Line]:
    """outbreaks.csv, outbreaks_flags.csv: weekly cases. Outbreaks pass, so shocks count."""
    with run.fit(run.table("outbreaks")) as idata:
        found = cg.find_breaks(idata, by="series", kinds=["level", "shock"])
    flags = run.table("outbreaks_flags")
    yield by_half(["found", "false"], lambda x: rules.outbreak_scores(found, x.T), flags.T)


def counts(run: Run) -> Iterator[Line]:
    """The same as negative binomial counts."""
    with run.fit(run.table("outbreaks"), family="negative_binomial", draws=500, tune=300) as idata:
        found = cg.find_breaks(idata, by="series", kinds=["level", "shock"])
    flags = run.table("outbreaks_flags")
    yield by_half(["found", "false"], lambda x: rules.outbreak_scores(found, x.T), flags.T)


def tcpd(run: Run) -> Iterator[Line]:
    """tcpd.json: the mean scores of single series, which always need the sampler."""
    scores = []
    for series in json.loads((run.folder / "tcpd.json").read_text()).values():
        y, marked = np.array(series["values"], dtype=float), list(series["annotations"].values())
        with run.fit(y, draws=400) as idata:
            dates = cg.find_breaks(idata)["time"].tolist()
        scores.append({"F1": f1(marked, dates), "cover": cover(marked, dates, len(y))})
    yield by_half(["F1", "cover"], pd.DataFrame.mean, pd.DataFrame(scores))


def bands(run: Run) -> Iterator[Line]:
    """The sets that have several bands, with those fitted together."""
    with run.fit(run.bands("brazil")) as idata:
        found = cg.find_breaks(idata, by="series", kinds=["level", "shock"], band="swir1")
    rises = found.assign(size=-found["size"])
    score = partial(rules.point_scores, rises, window=("2005-01-01", "2014-12-31"), days=96)
    yield by_half(["dated", "false"], score, run.labels("brazil_points"), prefix="brazil: ")

    with run.fit(run.bands("mato")) as idata:
        score = partial(rules.map_scores, cg.break_map(idata, band="mir")["kind"].values > 0)
    points = rules.conversions(cube := run.cube("mato", "ndvi"))
    yield by_half(
        ["found", "false"], score, points, points["series"] // cube.shape[2] < 14, "mato: "
    )

    with run.fit(run.bands("crops")) as idata:
        found = cg.find_breaks(idata, by="series", band="ndvi")
    score = partial(rules.unsigned_scores, found, days=240)
    yield by_half(["dated", "false"], score, run.labels("crops_points"), prefix="crops: ")

    with run.fit(cube := run.bands("myanmar")) as idata:
        found = cg.find_breaks(idata, by="series", kinds=["level", "shock"], band="vh")
    points, score = run.labels("myanmar_points"), partial(rules.point_scores, found, window=WINDOW)
    yield by_half(
        ["dated", "false"], score, points, points["series"] // cube.shape[-1] < 60, "myanmar: "
    )


def monitor(run: Run) -> Iterator[Line]:
    """Alerts after a history, at several rates of false alerts. The default is 0.001."""
    sets = {"brazil": ("2005-01-01", None, "swir1", "rise"), "myanmar": (*WINDOW, "vh", "drop")}
    for name, (start, end, band, direction) in sets.items():
        cube, points = run.bands(name), run.labels(f"{name}_points")
        is_dev = points["series"] // cube.shape[-1] < 60 if name == "myanmar" else None
        is_seen = cube.sel(band=band).notnull().values.reshape(len(cube), -1)
        seen = pd.DataFrame(is_seen, cube.indexes["time"])
        with run.fit(cube[seen.index < start]) as idata:
            for rate in 0.01, 0.001, 0.0001:
                watch = cg.Monitor(idata, band, direction, false_alerts=rate)
                score = partial(
                    rules.alert_scores, watch.update(cube.sel(time=slice(start, end))), seen
                )
                yield by_half(["hits", "false", "delay"], score, points, is_dev, f"{name} {rate}: ")


_ALL = (
    mato,
    myanmar,
    atacama,
    chile,
    measles,
    brazil,
    crops,
    gnss,
    mohinora,
    outbreaks,
    counts,
    tcpd,
    bands,
    monitor,
)
PARTS = {part.__name__: part for part in _ALL}
