"""Reads a pretrained model: its configuration, its weights and its tokenizer."""
