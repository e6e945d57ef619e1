"""Benchmarks of time and memory. Each runs in one process, with every core to itself."""
