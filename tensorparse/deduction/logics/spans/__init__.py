"""The parts of the logics whose items are labels over d-spans."""
