"""How series relate to factors: offsets, loadings, noise, and the data reduced by them."""
