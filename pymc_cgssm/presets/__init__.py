"""Ready-made models, and how they are chosen from the data."""
