"""Logics: what the items are, and how one follows from others."""
