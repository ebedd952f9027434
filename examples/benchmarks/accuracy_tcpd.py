"""F1 and cover on the Turing Change Point Dataset, beside Rbeast and ruptures.

    python examples/benchmarks/accuracy_tcpd.py tcpd.json

The file maps each series' name to its `values` and its annotators' `annotations`.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import peers
from harness import quiet_fit, run_all, show
from scores import cover, f1

import pymc_cgssm as cg


def score(name: str, series: dict, draws: int) -> list[dict]:
    y, marked = np.array(series["values"], dtype=float), list(series["annotations"].values())
    detections = {
        "pymc_cgssm": cg.find_breaks(quiet_fit(y, 1, draws=draws))["time"].tolist(),
        "Rbeast": peers.beast((y - y.mean()) / y.std()),
        "ruptures": peers.binseg(y),
        "nothing": [],
    }
    print(name, detections["pymc_cgssm"], flush=True)
    return [
        {"series": name, "method": method, "F1": f1(marked, at), "cover": cover(marked, at, len(y))}
        for method, at in detections.items()
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path)
    parser.add_argument("--draws", type=int, default=400)
    parser.add_argument("--jobs", type=int, default=2)
    given = parser.parse_args()
    cases = [(*item, given.draws) for item in json.loads(given.path.read_text()).items()]
    table = run_all(score, cases, given.jobs).pivot(index="series", columns="method")
    table.loc["mean"] = table.mean()
    show(table)
