"""Tables to a checked sample, with its design and its matching score."""
