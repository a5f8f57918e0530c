"""Runs any rule: the torch contract, whole rounds, idle workers and saved state."""
