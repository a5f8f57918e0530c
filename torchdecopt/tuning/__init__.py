"""Chooses what the user left open: λ, step sizes, gossip and restarts."""
