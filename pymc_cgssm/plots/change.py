"""Where things changed."""

from typing import Any

from pymc_cgssm.plots import drawing
from pymc_cgssm.results.change import change_map
from pymc_cgssm.results.fitted import Fitted


def plot_change_map(
    idata: Any, time: Any, *, recovered_by: Any = None, axes: Any = None, name: str | None = None
) -> Any:
    """Draw `change_map`, and return the figure. Grey means no value.

    A grid gets maps of the size and of its sd. Other data get one panel of sizes with 95%
    intervals. With `recovered_by`, another panel shows the share recovered.

    Parameters
    ----------
    time, recovered_by, name : as in `change_map`.
    axes : one for each panel.
    """
    change = change_map(idata, time, recovered_by=recovered_by, name=name)
    size, fit = change["size"], Fitted(idata, name)
    is_grid = size.ndim == 2 and min(size.shape) > 1
    panels = ["size"] + ["sd"] * is_grid + ["recovered"] * (recovered_by is not None)
    if axes is None:
        height = 4.0 if is_grid or size.size > 10 else 1.8 + 0.25 * size.size
        axes = drawing.new_figure(5.2 * len(panels), height).subplots(1, len(panels))
    ax = dict(zip(panels, drawing.given_axes(axes, (len(panels),), str(panels)), strict=True))

    label = f"change in {drawing.value_label(fit)}" + " per step" * (change.kind == "slope")
    drawing.pattern(ax["size"], size, label, sd=change["sd"])
    title = f"{change.kind.capitalize()} break at {change.attrs['time']}"
    ax["size"].set_title(f"{title} (P = {change.event_probability:.2f})", loc="left")
    if is_grid:
        limits = (0.0, float(change["sd"].quantile(0.995)))
        drawing.pattern(ax["sd"], change["sd"], "sd of the change", limits=limits)
        ax["sd"].set_title("Uncertainty", loc="left")
    if recovered_by is not None:
        drawing.pattern(ax["recovered"], change["recovered"], "share recovered", limits=(0, 1))
        ax["recovered"].set_title(f"Recovered by {change.recovered_by}", loc="left")
    return drawing.figure_of(ax["size"])
