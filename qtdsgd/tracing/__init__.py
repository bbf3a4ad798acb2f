"""A rule traced into a program, which is then audited, identified and run."""
