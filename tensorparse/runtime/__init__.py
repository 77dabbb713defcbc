"""What a long run needs: batches, progress, checkpoints and processes."""
