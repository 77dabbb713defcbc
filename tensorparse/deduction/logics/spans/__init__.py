"""The parts of the logics whose items are labels over d-spans.

| Module | Job |
|---|---|
| `span_logic` | the columns of an item, and the grammar in normal form |
| `terms` | the numbers and the weights of productions and arcs |
| `compose`, `wiring` | the binary rules, as one join |
| `span_limits` | the conditions on d-spans that the join does not enforce |
| `estimates`, `relaxation`, `sentence_rules` | the outside estimate for A* and for beams |
| `multitrees`, `tree_patterns` | from a derivation to its multitree, and back |
"""
