"""Generalized multitext grammars and their normal form.

A `Grammar` lists its productions as they were written. On the way to a chart they take two steps:

1. `index` groups them by what they ask of the input components. This is done once for a grammar.
2. `normal_form` takes the groups that match a batch, and splits each into rules of at most two
   children, as `binarization` plans.

A *pattern* is a production without its labels and words. A *place* is the position of a component
among those that are inputs.
"""
