"""Solve a program on the entries near a guess, and prove the optimum on all. See docs/solver.md."""
