"""Attacks, tasks, peer rules and the in-process runner. Only `attack_mod` is public."""

from fedrobust.lab.attacks.mods import attack_mod

__all__ = ["attack_mod"]
