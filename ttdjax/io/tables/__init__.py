"""Readers of numeric columns and their headers, from text, workbooks or array variables."""
