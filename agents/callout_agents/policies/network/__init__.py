"""The neural policy and its checkpoints. It acts without torch."""
