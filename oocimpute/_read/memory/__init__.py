"""Readers of objects in memory."""
