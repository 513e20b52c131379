"""What the entry points return, as objects, text, HTML and plots."""
