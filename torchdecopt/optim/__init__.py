"""A file per method: its rule, and its public class."""
