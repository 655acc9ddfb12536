"""`python -m equicon`."""

from equicon.cli import main

if __name__ == "__main__":
    main()
