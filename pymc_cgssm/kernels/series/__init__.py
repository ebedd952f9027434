"""The search for each series' own changes, given the patterns that the series share.

    y_t = x_t'β + Σ_e δ_e s_e(t) + a_t + ε_t

The changes e have a date, a shape s_e and a size δ_e. a is an AR(1) process, and ε has heavy tails.
A pixel has R such series, its channels. They share the changes' dates and shapes, and nothing else.
docs/method.md derives the recursions.
"""
