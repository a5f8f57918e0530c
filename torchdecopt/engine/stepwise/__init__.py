"""The minibatch engine, which works in place on fragments of the model."""
