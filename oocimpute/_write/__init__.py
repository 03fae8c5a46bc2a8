"""Files for the user, each written whole or not at all."""
