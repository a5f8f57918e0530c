"""``python -m torchdecopt``."""

from torchdecopt.experiment.app import main

if __name__ == "__main__":
    main()
