"""Frisch-Newton for panel quantile regression: arrays in, arrays out."""
