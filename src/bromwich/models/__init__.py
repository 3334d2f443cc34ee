"""Systems and their files."""
