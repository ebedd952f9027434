"""A bar appears only where it was asked for, and only once the work has taken a while."""

import pytest

from pymc_cgssm._backend import progress


@pytest.mark.parametrize(("show", "patience"), [(True, -1), (True, 1e9), (False, -1)])
def test_a_bar_counts_the_items_of_long_work(show, patience, monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "PATIENCE", patience)
    with progress.showing_progress(show):
        assert list(progress.track("abc", "Searching", 3)) == ["a", "b", "c"]
    said = capsys.readouterr().out
    assert ("Searching" in said and "2/3" in said) if show and patience < 0 else not said
    assert list(progress.track("abc", "Searching", 3)) and not capsys.readouterr().out
