"""The chart that is dense over d-spans and labels, and sparse over rules.

It suits a treebank grammar, where nearly every label fits nearly every span but few triples of
labels are rules. A *cell* is one d-span in each component, and holds a value for every label of
that fan-out. With ⊕ and ⊗ from the semiring, a cell is filled in three steps:

    pair[Y, Z]  =  ⊕ over the cell's splits, of  left[Y] ⊗ right[Z]     for the pairs that rules use
    value[X]    =  seed[X]  ⊕  ⊕ over the rules X → Y Z, of  weight ⊗ pair[Y, Z]
    value[X]   ⊕=  ⊕ over the unary chains from X to Y, of  weight ⊗ value[Y]

| Word | Meaning |
|---|---|
| seed | what the input gives a label: a word's tag, say, with the weight of its rule |
| kind | the labels of one fan-out in each component, which share their cells |
| slot | the position of a label in its cell |
| address | the position of a slot in the whole chart |
| level | the number of words that a cell covers |
| narrow | said of a label that never covers more than one word of a component |
| group | the binary rules that split a cell in the same ways |
| part | some inputs of a batch, of like length, that are filled together |

`RuleListChart` in `chart.py` is the way in. `rules.py`, `unary.py` and `cells.py` arrange the rules
and the cells as tables. Each operator in `operators.py` has two implementations: in tensors,
for any device (`tensor_*.py`), and in fused loops, for a CPU (`fused_*.py`).
"""
