"""Whether the user's own solver takes a repair, and what is done if it does not."""
