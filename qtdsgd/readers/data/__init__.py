"""Readers of samples: tables, LIBSVM text, arrays, plain text and published sets."""
