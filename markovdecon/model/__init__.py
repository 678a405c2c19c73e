"""Sources, encoders, channels, and the system that joins them."""
