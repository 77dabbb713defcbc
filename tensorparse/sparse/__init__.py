"""The chart over item tables: join, packed forest and evaluation.

`chart` records the inferences between `items`, which a logic finds with `join`. `packing` trims the
chart to a `forest`. From that, `evaluation` gives values, `proofs` the best or random derivations,
`ranking` all derivations in order, and `matching` the weight of a given one.

| Word | Meaning |
|---|---|
| edge | an inference. Its *head* is the consequent, and its *tails* are the antecedents |
| axiom | something with a weight of its own: a production, or an arc of the input |
| term | the weighted part of an inference. Its value is the sum of one or more axioms' |
| unit | the item that stands for an absent tail, with the value one |
| stratum | nodes of a forest that depend only on earlier strata, or else on each other |
| block | the nodes of a stratum that cycles tie together |
| sentence | one input of the batch, with all its components |
"""
