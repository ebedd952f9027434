"""Go on from a fit, one date at a time. docs/monitor.md is the manual."""
