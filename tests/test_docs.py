"""The Python blocks of the README and of each page in docs/ run, in order, with short chains.

A block that follows the line `<!-- not run -->` is only parsed. A block that names a file of real
data, in quotes, finds it in the working directory; where the file is absent, the page ends there.
The examples in docstrings run too, and so does each script in examples/.
"""

import doctest
import importlib
import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_cgssm as cg
from pymc_cgssm import quickstart
from pymc_cgssm.data.simulate import simulate_flood
from pymc_cgssm.sampling import chains, run
from pymc_cgssm.sampling.run import SAMPLING
from tests.data.test_real_data import FOLDER
from tests.fits import QUIET

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIALS = sorted((ROOT / "docs" / "tutorials").glob("*.md"))
"""Their code runs when the site is built."""
BLOCK = re.compile(r"^(<!-- not run -->\s*)?^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
REAL_DATA = re.compile(
    r"""["']((?:marismas|mohinora|ohio|tura)\.nc|(?:seatbelts|nile|harvest|fred_md)\.csv|tcpd\.json)["']"""
)
ITERATIONS = 25
SOURCES = sorted((ROOT / "pymc_cgssm").rglob("*.py"))
SCRIPTS = sorted((ROOT / "examples").glob("*.py"))
SCRIPT_ARGUMENTS = {
    "calibration_study": ["--replicates", "2"],
    "paper_flood": ["--shape", "8", "8", "--draws", str(ITERATIONS), "--figure", "figure.png"],
    "paper_simulation": ["--draws", str(ITERATIONS), "--figure", "figure.png"],
    "quickstart": ["--figure", "figure.png"],
}


@pytest.fixture
def scratch(monkeypatch, tmp_path):
    """An empty working directory, and samplers that stop early."""
    sample = pm.sample

    def short(draws=None, **settings):
        return sample(ITERATIONS, **settings | QUIET | {"tune": ITERATIONS, "chains": 2})

    monkeypatch.setattr(pm, "sample", short)
    monkeypatch.setitem(SAMPLING, "draws", ITERATIONS)  # or a tile takes itself to be interrupted
    monkeypatch.setattr(chains, "LIMITS", {"first": ITERATIONS, "most": ITERATIONS})
    monkeypatch.setattr(run, "INTERLEAVED_TUNE", ITERATIONS)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.filterwarnings("ignore::UserWarning")  # about chains this short
@pytest.mark.filterwarnings("error::pymc_cgssm.data.DataWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_runs(page, scratch):
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        lines_above = "\n" * text.count("\n", 0, block.start(2))
        code = compile(lines_above + block[2], str(page), "exec")
        if block[1]:
            continue
        for file in REAL_DATA.findall(block[2]):
            if not (FOLDER / file).exists():
                pytest.skip(f"the rest of this page needs {file}")
            (scratch / file).write_bytes((FOLDER / file).read_bytes())
        exec(code, names)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "source", [x for x in SOURCES if ">>>" in x.read_text("utf-8")], ids=lambda x: x.stem
)
def test_docstrings(source, scratch):
    name = ".".join(source.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    names = {"cg": cg, "np": np, "pd": pd, "pm": pm}
    result = doctest.testmod(importlib.import_module(name), extraglobs=names, optionflags=flags)
    assert not result.failed


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_scripts(script, scratch, monkeypatch, capsys):
    arguments = SCRIPT_ARGUMENTS.get(script.stem, ["figure.png"])
    monkeypatch.setattr(sys, "argv", [str(script), *arguments])
    monkeypatch.syspath_prepend(script.parent)
    try:
        runpy.run_path(str(script), run_name="__main__")
    except SystemExit as stop:
        assert not stop.code
    printed = capsys.readouterr().out
    assert re.search(r"\d\.\d", printed), "no figures were printed"
    if "figure.png" in arguments:
        assert plt.imread("figure.png").std() > 0.05


@pytest.mark.parametrize("page", PAGES + TUTORIALS, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_lists_every_name_and_no_other():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    first_cells = "".join(re.findall(r"^\|([^|]*)\|", text, re.MULTILINE))
    assert sorted(re.findall(r"`(\w+)`", first_cells)) == sorted(cg.__all__)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("bands", [[], ["--bands", "ndvi", "bare"]])
def test_the_quickstart_fits_a_file(bands, scratch, capsys):
    scene = simulate_flood((8, 8), 69)
    scene.assign(bare=1 - scene["ndvi"].shift(x=1)).to_netcdf("scene.nc")
    quickstart.main(["scene.nc", "--figure", "found.png", *bands])
    assert re.search(f"{scene.attrs['change_time']} .* level", capsys.readouterr().out)
    assert plt.imread("found.png").std() > 0.05
    for arguments in (
        ["absent.nc"],
        ["scene.nc", "--variable", "evi"],
        ["scene.nc", "--bands", "evi"],
    ):
        with pytest.raises(SystemExit):
            quickstart.main(arguments)
    assert re.search(
        r"(?s)no file absent\.nc.*'ndvi'.*--variable.*choose --bands", capsys.readouterr().err
    )
