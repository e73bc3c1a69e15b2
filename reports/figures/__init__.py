"""Figures are SVG text with no scripts, styles or links, so that any content security policy lets them through."""
