"""Batches of derivations, and the questions that they answer."""
