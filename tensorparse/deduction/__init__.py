"""The abstract parser: logics, search strategies, termination conditions and pruning.

`algorithm` is the main loop. It takes items from the `agenda`, gives them to one of the `logics`,
passes the inferences through the `filters` of the side conditions, and records them in a chart of
the package `sparse`, which also defines the words *term*, *axiom* and *unit*.

| Word | Meaning |
|---|---|
| size | of an item, the input words that it covers. Smaller items are expanded first |
| place | the position of a component among those that are inputs |
| arc | a word of a string or an arc of a lattice, between two nodes |
| band | under best-first search, the items whose priority is high enough to be expanded now |
| first pass | a parse whose result prunes or guides the real one |
"""
