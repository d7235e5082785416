"""`python -m breathline`."""

from breathline.cli import main

if __name__ == "__main__":
    main()
