"""What an operator reads: reports, the history file and its pages. Needs no lab."""
