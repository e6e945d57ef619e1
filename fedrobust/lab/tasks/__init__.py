"""The data and models that simulations train."""
