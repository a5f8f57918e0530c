"""The torch optimizer that a method steps: what is known about its kind, and its state for each worker."""
