"""The paper's hierarchical aligner, which turns parallel text into multitrees."""
