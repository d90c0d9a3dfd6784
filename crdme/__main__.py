from crdme.cli.main import main

main()
