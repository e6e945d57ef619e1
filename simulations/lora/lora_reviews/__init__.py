"""Sentiment of film reviews, learnt by LoRA adapters under attack."""
