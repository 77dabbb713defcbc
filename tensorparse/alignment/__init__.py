"""Word links and multitrees for parallel text."""
