"""Scoring translations by parsing them with their references (T1' to T5', and E1)."""
