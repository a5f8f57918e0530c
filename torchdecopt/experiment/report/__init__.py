"""Figures, a table and a page from run directories."""
