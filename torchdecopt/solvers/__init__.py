"""Solvers for a worker's local subproblem, and the rules that stop them."""
