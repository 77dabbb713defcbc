"""The word aligner: a lexicon, HMMs and an ITG."""
