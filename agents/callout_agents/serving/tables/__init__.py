"""Call tables, and their files."""
