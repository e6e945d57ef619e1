"""Benchmarks that train a model over many rounds."""
