"""What `qtdsgd check` tests on a machine. None of it needs data or a network."""
