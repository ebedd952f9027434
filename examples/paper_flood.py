"""Section 5 of the paper, on a SIMULATED stand-in for its MODIS scene.

The scene has the paper's size: 17,653 pixels, 268 dates and nine climate regressors with two lags.
A river floods in January 2009. None of it is satellite data.

python examples/paper_flood.py                  # with NUTS
python examples/paper_flood.py --scheme both    # and with the paper's random walk
python examples/paper_flood.py --figure fit.png
"""

import xarray as xr
from paper_simulation import parser, report

import pymc_cgssm as cg
from pymc_cgssm.data.simulate import simulate_flood

if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--basis", choices=["eof", "learned"], default="eof")
    options.add_argument("--shape", type=int, nargs=2, default=(127, 139))
    arguments = options.parse_args()
    scene = simulate_flood(tuple(arguments.shape), 268, arguments.seed, regressors=9)
    effects = scene["coefficients"].to_series()
    print(f"Simulated data, not MODIS. The flood first shows on {scene.attrs['change_time']}.")
    print(f"The true effects:\n{effects[effects != 0].to_string()}")
    model = cg.build_model(
        scene["ndvi"],
        preset="paper",
        basis=arguments.basis,
        regressors=scene["regressors"].to_pandas(),
        lags=2,
    )
    learned = ["loadings_precision", "loadings"] if arguments.basis == "learned" else []
    idata = report(model, [*learned, "noise", "beta"], arguments)
    found = cg.change_map(idata, scene.attrs["change_time"])["size"]
    print(f"\nCorrelation of the change map with the truth: {xr.corr(found, scene['change']):.3f}")
    if arguments.figure:
        figure = cg.plot_components(idata)
        figure.suptitle("A simulated stand-in for section 5, not MODIS data")
        figure.savefig(arguments.figure, dpi=120)
