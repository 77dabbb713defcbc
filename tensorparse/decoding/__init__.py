"""Translation with language models inside the search: Logic CTM, and the decoder that runs it."""
