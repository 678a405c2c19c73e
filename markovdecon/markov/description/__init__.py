"""What a process is: its state space, moves and noises, and how users write them. No solver is here."""
