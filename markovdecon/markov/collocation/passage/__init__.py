"""First passage on real states: the process is stopped on a set, and h = f + Ph is solved on the rest."""
