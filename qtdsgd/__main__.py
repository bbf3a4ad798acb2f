from qtdsgd.cli.main import main

main()
