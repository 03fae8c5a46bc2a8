"""Checks that take too long for the test suite. Run them before a release."""
