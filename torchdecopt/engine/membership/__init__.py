"""Who takes part in a round: workers that leave, return, or run out of data."""
