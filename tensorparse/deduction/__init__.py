"""The abstract parser: logics, search strategies, termination conditions and pruning."""
