"""Do the flagged items change the result? The gaps in ability, before and after splitting them."""
