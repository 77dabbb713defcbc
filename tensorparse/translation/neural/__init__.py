"""T5 by gradient: a network that scores productions in their context, and whole outputs."""
