"""The optimizers: a file per method, over a shared base."""
