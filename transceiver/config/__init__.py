"""Reading the values and files that people type."""
