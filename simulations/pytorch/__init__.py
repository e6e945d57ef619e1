"""A Flower app in PyTorch, defended by fedrobust."""
