"""Extraction, tuning, the recipe and `Translator`."""
