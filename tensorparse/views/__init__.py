"""Pictures of multitrees, posteriors and grammars."""
