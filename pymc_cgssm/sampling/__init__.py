"""The run of the sampler: its steps, their engines, its trace and its resources."""
