"""Moving tensors between ranks.

From the bottom up: a ``Transport`` (``interface``) posts and awaits messages, a ``Messenger`` labels them and explains
failures, a ``Communicator`` adds the collectives, and a ``Channel`` places a topology's workers on the ranks.
"""
