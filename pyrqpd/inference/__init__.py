"""Resampling schemes, standard errors, intervals and tests."""
