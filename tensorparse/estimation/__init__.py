"""Learning grammars: treebank counts, EM and gradient training."""
