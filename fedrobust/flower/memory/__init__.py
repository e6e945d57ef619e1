"""What earlier rounds taught, for rounds that hear only a sample of the nodes."""
