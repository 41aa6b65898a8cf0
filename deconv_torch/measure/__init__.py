"""Measurements of an image: its noise, its spectrum, its shift from another, and its useful regions."""
