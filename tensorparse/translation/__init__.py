"""Alignment, translation and evaluation as programs that call the parser."""
