"""Rules for Prebid: what each engine can test, and writing and reading its file."""
