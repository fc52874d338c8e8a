"""The paper's experiments, and a statistical test of each of its claims."""
