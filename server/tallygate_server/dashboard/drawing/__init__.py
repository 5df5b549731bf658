"""Turns figures into HTML, SVG and words."""
