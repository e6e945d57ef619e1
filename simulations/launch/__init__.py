"""Start real Flower processes on loopback, and end them again."""
