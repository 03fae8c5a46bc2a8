"""Working out what the user did not say: the delimiter, the header, which field is which."""
