"""Call tables: a policy frozen into a file that an exchange can deploy."""
