"""A Flower app that fine-tunes a transformer with LoRA, defended by fedrobust."""
