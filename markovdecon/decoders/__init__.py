"""Decoders: from samples back to input symbols."""
