"""What stands out about each reply in a round: the signs on which verdicts rest."""
