"""The provers for each kind of form, and the one table that chooses among them."""
