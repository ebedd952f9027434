"""Imports between the rooms run one way, and every library that they import is declared."""

import ast
import re
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
ROOMS = (
    "quickstart command tiles monitor fit presets plots results events saved sampling model search"
)
ROOMS = [*ROOMS.split(), "patterns", "data", "kernels", "_backend", "_format"]
"""Each may import those after it."""


def imports():
    """Each source file, with each module that it imports, anywhere in its text."""
    for path in sorted((ROOT / "pymc_cgssm").rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for alias in node.names:
                    yield path.relative_to(ROOT), (prefix + alias.name).split(".")


def test_every_library_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = project["optional-dependencies"]
    lines = project["dependencies"] + extras["wavelet"] + extras["dask"]
    declared = {re.match(r"\w+", line)[0].replace("PyWavelets", "pywt") for line in lines}
    assert {module[0] for _, module in imports()} - sys.stdlib_module_names - declared == {
        "pymc_cgssm"
    }


def test_imports_point_down():
    upward = [
        f"{path} imports {'.'.join(module)}"
        for path, module in imports()
        if module[0] == "pymc_cgssm"
        and (room := path.parts[1].removesuffix(".py")) != "__init__"
        and len(module) > 1
        and ROOMS.index(module[1]) < ROOMS.index(room)
    ]
    assert upward == []
