"""Reads series from spreadsheets."""
