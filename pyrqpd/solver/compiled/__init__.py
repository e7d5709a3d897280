"""The parts of the Numba kernel. Importing any of them needs Numba."""
