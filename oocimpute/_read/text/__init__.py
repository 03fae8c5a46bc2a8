"""From bytes to lines and fields, whatever they mean."""
