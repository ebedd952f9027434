"""Each series' own changes: a second stage, given what the series share (docs/own-breaks.md)."""
