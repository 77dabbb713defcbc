"""The tuned kernel for bracketing inversion transduction grammars.

An item is a source span and a target span that both end in a linked word. Unlinked words ride on
the next linked leaf, and the last ones on the root. A node's child on the source's right never has
the node's own orientation. So each alignment has exactly one derivation:

    leaf         = the link of the two last words ⊗ the nulls of all the others
    not_inverted = leaf ⊕ straight ⊗ [any, not_straight]
    not_straight = leaf ⊕ inverted ⊗ ⟨any, not_inverted⟩
    any          = leaf ⊕ straight ⊗ [any, not_straight] ⊕ inverted ⊗ ⟨any, not_inverted⟩
    goal         = the nulls of all words ⊕ any ⊗ the nulls of the words after it
"""
