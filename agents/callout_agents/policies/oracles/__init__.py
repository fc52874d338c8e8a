"""Plans that see the market. Policies are measured against them, and never ranked with them."""
