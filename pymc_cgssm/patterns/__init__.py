"""What many series have in common: patterns in time, their loadings, and the season."""
