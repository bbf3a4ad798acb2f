"""A key and a tensor go in; the tensor as received, and its bits, come out."""
