"""Scoring translations by parsing them with their references: recipe steps T1' to T5', and E1."""
