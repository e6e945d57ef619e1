"""What both `Robust` wrappers need in order to drive another strategy."""
