"""Benchmarks: `python -m simulations.benchmarks NAME`."""
