"""Benchmarks of the error in one round."""
