"""Figures. Each accepts axes and returns the figure; pyplot is imported only to make one."""
