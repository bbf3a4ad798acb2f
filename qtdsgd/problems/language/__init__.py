"""Language models: our own Transformer, and the pretrained families."""
