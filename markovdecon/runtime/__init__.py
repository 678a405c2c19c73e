"""Living in the user's process: its settings, its console, its forks and its interruptions."""
