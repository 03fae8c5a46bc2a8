"""Rows in time order: a hole is filled from its row, its neighbours in time and other cycles."""
