"""The commands as Python functions, and the work that the two share."""
