"""Digit classification with BatchNorm, under attack."""
