"""A whole analysis of a table, shared by the command line and the explorer."""
