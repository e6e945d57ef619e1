"""PyTorch models on real data, as tasks for the lab's runner. See docs/workloads.md."""
