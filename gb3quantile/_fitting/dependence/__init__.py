"""Rows that are dependent in time or within clusters: their correlation, and its effects."""
