"""What `training`, `poisoned-training` and `changing-share` have in common."""

CLIENTS = 20
MOMENTUM = 0.9
