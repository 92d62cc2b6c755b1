"""The public calls that solve a problem: their checks of input, and their results."""
