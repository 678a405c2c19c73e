"""The paper's formulas as printed, and its claims as checks."""
