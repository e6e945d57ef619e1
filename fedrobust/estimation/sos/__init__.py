"""The sum-of-squares relaxation, and the proof of an estimate's ratio."""
