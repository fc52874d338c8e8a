"""From a log to something that an exchange can deploy."""
