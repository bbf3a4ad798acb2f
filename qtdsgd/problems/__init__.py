"""Models, their losses, and the gradients of all nodes at once."""
