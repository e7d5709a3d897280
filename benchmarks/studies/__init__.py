"""Simulation studies. `python -m benchmarks.studies --help` lists them."""
