"""The tests fail on a deprecation if the package triggers it, and only then."""

import runpy
import warnings

import pytest

LIBRARY = """
import warnings

def old(kind, level):
    warnings.warn("this will go", kind, stacklevel=level)

def current(kind, level):
    old(kind, level)
"""


def call(tmp_path, function, *arguments):
    """Call a function of some library from a module of the package."""
    (tmp_path / "library.py").write_text(LIBRARY)
    library = runpy.run_path(tmp_path / "library.py", run_name="library")
    scope = {"__name__": "pymc_cgssm.presets.default", "f": library[function], "x": arguments}
    exec("f(*x)", scope)


@pytest.mark.parametrize("level", [1, 2], ids=["blamed on the library", "blamed on us"])
@pytest.mark.parametrize("kind", [DeprecationWarning, PendingDeprecationWarning, FutureWarning])
def test_only_our_own_use_fails(tmp_path, kind, level):
    with pytest.raises(kind):
        call(tmp_path, "old", kind, level)
    call(tmp_path, "current", kind, level)


@pytest.mark.parametrize("level", [1, 2], ids=["blamed on the library", "blamed on us"])
@pytest.mark.parametrize("kind", [DeprecationWarning, PendingDeprecationWarning, FutureWarning])
def test_the_same_holds_while_another_warning_is_expected(tmp_path, kind, level):
    def expecting(function, level):
        with pytest.warns(UserWarning, match="expected"):
            warnings.warn("expected", stacklevel=1)
            call(tmp_path, function, kind, level)

    with pytest.raises(kind):
        expecting("old", level)
    with pytest.raises(kind):
        expecting("current", 3)  # from deep in the library, but blamed on us
    expecting("current", level)
