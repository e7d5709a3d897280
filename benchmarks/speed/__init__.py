"""Speed and memory. `python -m benchmarks.speed --help` lists the parts."""
