"""Try aggregators against attacks. Only `attack_mod` and `compare` are public."""

from fedrobust.lab.attacks.mods import attack_mod
from fedrobust.lab.scenarios.compare import compare

__all__ = ["attack_mod", "compare"]
