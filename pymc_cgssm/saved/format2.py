"""Convert what format 2 kept of each series' changes to the groups of today's format."""

import json

import numpy as np
import xarray as xr

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm._format import CHANGES, KINDS, SCENE, SEARCH, SEARCH_RECORD
from pymc_cgssm.data.panel import Panel
from pymc_cgssm.saved.estimates import SPREAD
from pymc_cgssm.saved.record import Saved
from pymc_cgssm.saved.scene import read_estimates
from pymc_cgssm.search import shapes
from pymc_cgssm.search.design import Design
from pymc_cgssm.search.sample import SceneSample
from pymc_cgssm.search.scene import Search, Settings
from pymc_cgssm.search.table import Tables, as_dataset

BEND = 7
"""The shape of a change of slope. The others are jumps."""


def converted(fit: Saved) -> dict[str, xr.Dataset]:
    """The groups of the search; none if the fit had none."""
    frequencies = [x for term in fit.record["terms"] for x in term["frequencies"] or ()]
    design = Design(fit.calendar.position[-1] + 1, frequencies, fit.user_regressors)
    if own := fit.group("own"):
        record = json.loads(own.attrs["cgssm_own"])
        record |= {"span": design.span, "frequencies": frequencies}
        search = own[["patterns", "date_weight"]].assign_attrs({SEARCH_RECORD: json.dumps(record)})
        return {CHANGES: _changes(fit, own), SEARCH: search, SCENE: _fields(fit.group(SCENE))}
    return _searched(fit, design) if "y_second_stage" in fit.group("constant_data") else {}


def _searched(fit: Saved, design: Design) -> dict[str, xr.Dataset]:
    """`pm.sample` made the fit from `build_model`, and it was saved before its search was run."""
    values, weights = np.asfortranarray(fit.group("observed_data")[fit.name].values), None
    if fit.record["weights"]:
        weights = np.asfortranarray(fit.shaped(fit.record["weights"], *values.shape)[0])
    layout = read_estimates(fit).layout
    panel = Panel(values, weights, fit.calendar, layout, len(layout.dims) < 2, ())
    return Search.learn(panel, SceneSample.of(panel), Settings(design, _limits(fit))).everywhere(
        panel
    )


def _limits(fit: Saved) -> dict[str, Floats]:
    """The rates of the kinds that the model's priors rule out on some dates or on all."""
    rates, kinds = fit.value(fit.record["rates"]).mean(axis=(0, 2)), np.array(fit.record["kinds"])
    by_kind = {kind: rates[:, kinds == kind].sum(axis=1).squeeze() for kind in shapes.KINDS}
    return {kind: rate for kind, rate in by_kind.items() if not rate.all()}


def _fields(scene: xr.Dataset) -> xr.Dataset:
    names = map(str, [*scene.data_vars, "own_regressor"])
    scene = scene.rename({x: x.replace("own", "search", 1) for x in names if x.startswith("own_")})
    steady = xr.zeros_like(scene["search_scale"]).expand_dims(search_noise_term=2)
    return scene.assign(search_noise=steady)


def _changes(fit: Saved, own: xr.Dataset) -> xr.Dataset:
    rows, cells, noise = (
        {str(key).removeprefix(prefix): x.values for key, x in own.items() if dim in x.dims}
        for dim, prefix in (("change", ""), ("cell", "cell_"), ("noise_change", "noise_"))
    )
    position, is_bend = fit.calendar.position, rows.pop("shape") == BEND
    start = position[rows["date"]] - 1
    # Those half-lives were rounded when they were saved.
    longest = max(0.4 * (position[-1] + 1), 3.0)
    exact = np.append(np.geomspace(1.5, longest, BEND - 1), [np.inf, np.nan])[own["shape"].values]
    terms = {key: rows[key] for key in ("series", "date", "size")}
    terms |= {"start": start, "duration": 1.0 * is_bend, "half_life": exact}
    # An improbable change added nothing to the fit, but counted in its uncertainty.
    terms["size"] = terms["size"] * (rows["probability"].sum(axis=1) >= 0.5)

    rows["measure"] = np.where(is_bend, KINDS.index("slope"), KINDS.index("level"))
    rows["duration"] = is_bend * (position[-1] - start)
    rows["probability"] = np.pad(rows["probability"], ((0, 0), (0, 1)))
    if count := len(noise.get("series", ())):
        noise["probability"] = np.outer(noise["probability"], [0, 0, 0, 1])
        fills = {"measure": KINDS.index("variance"), "duration": 0.0, "half_life": np.nan}
        noise |= {key: np.full(count, x) for key, x in fills.items()}
        rows = {key: np.concatenate([x, noise[key]]) for key, x in rows.items()}
    rows["magnitude"] = rows["size"] * np.where(rows["duration"] > 0, rows["duration"], 1)
    series = read_estimates(fit)
    spread = series.field(SPREAD)[np.searchsorted(series.layout.kept, rows["series"])]
    rows["relative"] = rows["magnitude"] / spread
    return as_dataset([Tables(rows, cells, terms, {})], [*own["kind"].values.tolist(), "variance"])
