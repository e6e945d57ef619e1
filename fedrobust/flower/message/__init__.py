"""`FedRobust` and `Robust` for Flower's message API."""
