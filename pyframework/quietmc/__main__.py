"""``python -m quietmc``."""

from quietmc._cli import main

if __name__ == "__main__":
    main(prog_name="quietmc")
