"""The search for unknown ε and α, the test on trusted samples, and the alarm for too small an ε."""
