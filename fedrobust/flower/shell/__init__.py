"""What the four strategies share, whichever of Flower's two APIs they serve."""
