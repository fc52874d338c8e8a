"""What bidders do in response to the exchange."""
