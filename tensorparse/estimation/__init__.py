"""Learning a grammar's weights from text, by EM or by gradient."""
