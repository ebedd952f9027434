"""Importing the package replaces nothing in PyMC or PyTensor."""

import subprocess
import sys

CODE = """
import inspect, sys
import pymc, pymc.model_graph, pymc.printing

def functions():
    modules = [x for name, x in list(sys.modules.items()) if name.startswith(("pymc.", "pytensor"))]
    spaces = [pymc, *modules]
    spaces += [x for module in modules for x in vars(module).values() if isinstance(x, type)]
    return {(x, name): f for x in spaces for name, f in vars(x).items() if inspect.isfunction(f)}

before = functions()
import pymc_cgssm
after = functions()
print(len(before) > 1000, [name for (x, name), f in before.items() if after[x, name] is not f])
"""


def test_no_function_is_replaced():
    run = subprocess.run([sys.executable, "-c", CODE], capture_output=True, text=True)
    assert run.stdout.strip() == "True []", run.stderr
