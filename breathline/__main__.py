"""`python -m breathline`."""

from breathline import floors

if __name__ == "__main__":
    floors.put_working_folder_last()
    from breathline.cli import main

    main()
