"""Lossy codes for values and second moments, and the references that they are coded against."""
