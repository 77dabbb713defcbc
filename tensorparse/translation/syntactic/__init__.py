"""The paper's own translator: a labelled grammar from the hierarchical aligner's multitrees."""
