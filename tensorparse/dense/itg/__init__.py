"""The chart for bracketing inversion transduction grammars, whose cells are matrices.

An item is a source span and a target span that both end in a linked word. Unlinked words ride on
the next linked leaf, and the last ones on the root. A node's child on the source's right never has
the node's own orientation. So each alignment has exactly one derivation:

    leaf         = the link of the two last words ⊗ the nulls of all the others
    not_inverted = leaf ⊕ straight ⊗ [any, not_straight]
    not_straight = leaf ⊕ inverted ⊗ ⟨any, not_inverted⟩
    any          = leaf ⊕ straight ⊗ [any, not_straight] ⊕ inverted ⊗ ⟨any, not_inverted⟩
    goal         = the nulls of all words ⊕ any ⊗ the nulls of the words after it

With one label, the general chart would spend its time on a scale for each split. Here the scores
are balanced so that no item needs a scale, and the cell of a source span is a matrix over the two
boundaries of the target span. Straight Compose is `left @ right`, and inverted is `right @ left`.
"""
