"""Moving tensors between ranks: transports, labels and collectives."""
