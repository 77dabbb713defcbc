"""The chart that is dense over d-spans and labels, and sparse over rules.

It suits a treebank grammar, where nearly every label fits nearly every span but few triples of
labels are rules. A *cell* is one d-span in each component, and holds a value for every label of
that fan-out. With ⊕ and ⊗ from the semiring, a cell is filled in three steps:

    pair[Y, Z]  =  ⊕ over the cell's splits, of  left[Y] ⊗ right[Z]     for the pairs that rules use
    value[X]    =  seed[X]  ⊕  ⊕ over the rules X → Y Z, of  weight ⊗ pair[Y, Z]
    value[X]   ⊕=  ⊕ over the unary chains from X to Y, of  weight ⊗ value[Y]

A *seed* is what the input gives a label: a word's tag, say, with the weight of its rule.

`RuleListChart` in `chart.py` is the way in. `rules.py`, `unary.py` and `cells.py` arrange the rules
and the cells as tables. Each operator in `operators.py` reads those tables twice over: in tensors,
on any device (`tensor_*.py`), and in fused loops, on a CPU (`fused_*.py`).
"""
