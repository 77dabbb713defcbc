"""Plain values: d-spans, precedence arrays, productions, multitrees and lattices."""
