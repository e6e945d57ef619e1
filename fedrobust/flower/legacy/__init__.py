"""`FedRobust` and `Robust` for Flower's legacy API."""
