"""Plain and lexicalized grammars from trees."""
