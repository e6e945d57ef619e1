"""Views of the data → Gram matrix → a small cloud of points, and back by the weighted sum."""
