"""Which states lead to which, on infinitely many levels."""
