"""The search's model, one date at a time. docs/monitor.md describes the method."""
