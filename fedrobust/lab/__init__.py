"""Attacks, tasks, peer rules and the in-process runner."""
