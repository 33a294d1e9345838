"""How a command tells a script that it did not succeed."""

NO_PLAN = 1
BAD_INPUT = 2
FAILED = 3
INTERRUPTED = 130
