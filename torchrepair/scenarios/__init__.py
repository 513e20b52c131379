"""One repair, or one diagnosis, for many scenarios or for a whole box."""
