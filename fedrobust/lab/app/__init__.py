"""The ClientApp and the ServerApp that run a scenario on real Flower nodes."""
