"""Safe writing of files."""
