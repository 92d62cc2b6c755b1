"""Stored states, converted at the door. Nothing else knows of their layouts."""
