"""Compares reactor_server with its peers. `python3 -m harness --help` in bench/ tells how."""
