"""What surrounds a run on the command line: its name, its defaults, sweeps and suggestions."""
