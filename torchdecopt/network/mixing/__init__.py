"""Running a gossip operator on a message, exact or coded."""
