from tallygate_server.cli import main

main(prog_name="tallygate")
