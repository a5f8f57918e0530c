"""The Hydra groups of the app."""
