"""`python -m bayesfanova`."""

from bayesfanova.cli import main

if __name__ == "__main__":
    main(prog_name="bayesfanova")
