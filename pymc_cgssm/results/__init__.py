"""Tables, maps and forecasts, from the sampler's result alone."""
