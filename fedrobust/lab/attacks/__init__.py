"""Attacks by whole clients, poison inside batches, and the ways to carry them out."""
