"""Word alignment (T1) and hierarchical alignment (T3)."""
