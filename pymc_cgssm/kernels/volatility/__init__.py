"""The updates of a `Volatility`: the logarithm h of the noise's size, in each of g groups.

A path is (n, g, part), and h is the sum of its parts: the level, and any cluster and season.
"""
