"""The search of each series for its changes, given the weather that the series share."""
