"""Saving an optimizer's state, and loading that of any release."""
