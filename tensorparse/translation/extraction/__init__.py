"""From linked multitexts to a grammar of fragments: recipe steps T4 and T5."""
