"""Models of what a bidder will bid."""
