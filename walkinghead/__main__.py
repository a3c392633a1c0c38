import sys


def main() -> None:
    try:
        from ._cli.main import walkinghead
    except KeyboardInterrupt:  # The imports take long enough for a Ctrl-C to land in them.
        sys.exit(1)
    walkinghead(prog_name="walkinghead")


if __name__ == "__main__":
    main()
