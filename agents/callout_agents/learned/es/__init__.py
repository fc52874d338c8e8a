"""Evolution strategies, for `es` and `foresight`."""
