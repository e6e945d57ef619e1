"""Helpers that run on a client: batches and momentum."""
