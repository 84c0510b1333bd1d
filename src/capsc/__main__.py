"""`python -m capsc`"""

from capsc.compiler.cli import main

main(prog_name="capsc")
