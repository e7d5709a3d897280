"""Benchmarks and simulation studies. Run them from the root of the checkout, with `python -m`."""
