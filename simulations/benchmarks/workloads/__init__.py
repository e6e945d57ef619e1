"""Real models and data, through real strategies with default settings. They need PyTorch."""
