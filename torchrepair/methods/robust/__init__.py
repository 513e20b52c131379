"""One repair for many scenarios, or for a whole box."""
