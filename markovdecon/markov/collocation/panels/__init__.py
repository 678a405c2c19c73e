"""The basis for one bounded real coordinate, where the conditions on the noise can be solved."""
