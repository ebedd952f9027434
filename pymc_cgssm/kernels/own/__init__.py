"""Each series' own dynamics, given the factors: p independent univariate problems."""
