from gprisk.cli import main

main()
