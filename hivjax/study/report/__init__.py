"""What a study writes: the report, its tables and its files."""
