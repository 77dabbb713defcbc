"""Released import paths of what now lives in `tensorparse.alignment`."""
