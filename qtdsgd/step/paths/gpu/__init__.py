"""The step for a GPU: few kernel launches, loops of known length, and cuDNN's own kernels."""
