"""The Flower app, its launchers, the benchmarks and the PyTorch example."""
