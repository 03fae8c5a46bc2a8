"""What is estimated once, before or after a solve, and is no part of its loop."""
