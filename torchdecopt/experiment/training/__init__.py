"""One run of the app: building it, its loop, its evaluation and its files."""
