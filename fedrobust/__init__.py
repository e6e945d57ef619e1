"""Byzantine-robust aggregation for Flower."""
