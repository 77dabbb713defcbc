"""Generalized multitext grammars and their normal form."""
