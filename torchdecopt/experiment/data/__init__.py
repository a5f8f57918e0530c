"""Datasets: the built-in ones, users' files, and their division among workers."""
