"""The otfs command: a thin module for each subcommand."""
